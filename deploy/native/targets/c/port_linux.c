/* The port to Linux on x86-64, Arm and RISC-V, by system calls. */

#include "port.h"

#ifdef __x86_64__
enum { READ = 0, WRITE = 1, OPENAT = 257, EXIT = 231 };

static long call(long number, long a, long b, long c, long d) {
    register long r10 __asm__("r10") = d;
    __asm__ volatile("syscall"
                     : "+a"(number)
                     : "D"(a), "S"(b), "d"(c), "r"(r10)
                     : "rcx", "r11", "memory");
    return number;
}

__asm__(".text\n.global _start\n_start: mov %rsp, %rdi\ncall lb_start");
#elif defined(__arm__)
enum { READ = 3, WRITE = 4, OPENAT = 322, EXIT = 248 };

static long call(long number, long a, long b, long c, long d) {
    register long r7 __asm__("r7") = number, r0 __asm__("r0") = a, r1 __asm__("r1") = b;
    register long r2 __asm__("r2") = c, r3 __asm__("r3") = d;
    __asm__ volatile("svc 0" : "+r"(r0) : "r"(r7), "r"(r1), "r"(r2), "r"(r3) : "memory");
    return r0;
}

__asm__(".text\n.global _start\n_start: mov r0, sp\nbl lb_start");
#elif defined(__riscv)
enum { READ = 63, WRITE = 64, OPENAT = 56, EXIT = 94 };

static long call(long number, long a, long b, long c, long d) {
    register long a7 __asm__("a7") = number, a0 __asm__("a0") = a, a1 __asm__("a1") = b;
    register long a2 __asm__("a2") = c, a3 __asm__("a3") = d;
    __asm__ volatile("ecall" : "+r"(a0) : "r"(a7), "r"(a1), "r"(a2), "r"(a3) : "memory");
    return a0;
}

__asm__(".text\n.global _start\n_start: mv a0, sp\ncall lb_start");
#else
enum { READ = 63, WRITE = 64, OPENAT = 56, EXIT = 94 };

static long call(long number, long a, long b, long c, long d) {
    register long x8 __asm__("x8") = number, x0 __asm__("x0") = a, x1 __asm__("x1") = b;
    register long x2 __asm__("x2") = c, x3 __asm__("x3") = d;
    __asm__ volatile("svc 0" : "+r"(x0) : "r"(x8), "r"(x1), "r"(x2), "r"(x3) : "memory");
    return x0;
}

__asm__(".text\n.global _start\n_start: mov x0, sp\nbl lb_start");
#endif

enum { HERE = -100, READ_ONLY = 0, WRITE_AFRESH = 01101 }; /* O_WRONLY | O_CREAT | O_TRUNC */

static const volatile unsigned long *auxiliary; /* or the search for it becomes a call of wcslen */
static long input, output;

static void stop(int status) { call(EXIT, status, 0, 0, 0); }

static void transfer(long number, long file, long address, size_t size) {
    while (size) {
        const long moved = call(number, file, address, (long)size, 0);
        if (moved <= 0) stop(LB_EXIT_IO);
        address += moved;
        size -= (size_t)moved;
    }
}

void lb_port_read(void *to, size_t size) { transfer(READ, input, (long)to, size); }

void lb_port_write(const void *from, size_t size) { transfer(WRITE, output, (long)from, size); }

/* As libc's: how the engine learns what an ARM CPU can do. */
unsigned long getauxval(unsigned long type) {
    for (const volatile unsigned long *entry = auxiliary; entry[0]; entry += 2)
        if (entry[0] == type) return entry[1];
    return 0;
}

/* stack: argc, the arguments, 0, the environment, 0, the auxiliary vector */
void lb_start(const unsigned long *stack) {
    auxiliary = stack + stack[0] + 2;
    while (*auxiliary++) continue;
    input = call(OPENAT, HERE, (long)LB_INPUT_FILE, READ_ONLY, 0);
    output = call(OPENAT, HERE, (long)LB_OUTPUT_FILE, WRITE_AFRESH, 0600);
    stop(lb_main());
}
