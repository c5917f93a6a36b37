/* The port to a Cortex-M: its vectors, startup and clock, and files by semihosting. */

#include <string.h>

#include "port.h"

enum { OPEN = 0x01, WRITE = 0x05, READ = 0x06, EXIT_EXTENDED = 0x20 };
enum { READ_BINARY = 1, WRITE_BINARY = 5, APPLICATION_EXIT = 0x20026 };

#define CPACR (*(volatile uint32_t *)0xE000ED88u)
#define FPU_ACCESS (0xFu << 20)

#define CCR (*(volatile uint32_t *)0xE000ED14u)
#define TRAP_UNALIGNED (1u << 3)

#define SYSTICK_CONTROL (*(volatile uint32_t *)0xE000E010u)
#define SYSTICK_RELOAD (*(volatile uint32_t *)0xE000E014u)
#define SYSTICK_LEFT (*(volatile uint32_t *)0xE000E018u)
#define SYSTICK_RUNNING 7u /* enabled, with its interrupt, from the processor's clock */
#define SYSTICK_PERIOD (1u << 24)

/* From the linker script. */
extern char lb_stack_top[], lb_data_image[], lb_data[], lb_data_end[], lb_bss[], lb_bss_end[];

static uintptr_t input, output;
static volatile uint32_t periods;

static uintptr_t call(uintptr_t operation, uintptr_t a, uintptr_t b, uintptr_t c) {
    const uintptr_t arguments[] = {a, b, c};
    register uintptr_t r0 __asm__("r0") = operation;
    register const uintptr_t *r1 __asm__("r1") = arguments;
    __asm__ volatile("bkpt 0xAB" : "+r"(r0) : "r"(r1) : "memory");
    return r0;
}

static void stop(int status) {
    for (;;) call(EXIT_EXTENDED, APPLICATION_EXIT, (uintptr_t)status, 0);
}

/* The host answers with the number of bytes that it did not move. */
void lb_port_read(void *to, size_t size) {
    if (call(READ, input, (uintptr_t)to, size)) stop(LB_EXIT_IO);
}

void lb_port_write(const void *from, size_t size) {
    if (call(WRITE, output, (uintptr_t)from, size)) stop(LB_EXIT_IO);
}

static void end_period(void) { periods++; }

uint64_t lb_port_ticks(void) {
    uint32_t whole, left;
    if (!(SYSTICK_CONTROL & 1)) {
        SYSTICK_RELOAD = SYSTICK_PERIOD - 1;
        SYSTICK_LEFT = 0;
        SYSTICK_CONTROL = SYSTICK_RUNNING;
    }
    do { /* at 0, it is unclear whether the period has been counted yet */
        whole = periods;
        left = SYSTICK_LEFT;
    } while (!left || whole != periods);
    return (uint64_t)whole * SYSTICK_PERIOD + (SYSTICK_PERIOD - left);
}

static void fault(void) { stop(LB_EXIT_FAULT); }

void _start(void) {
    CPACR |= FPU_ACCESS;
#ifndef __ARM_FEATURE_UNALIGNED
    CCR |= TRAP_UNALIGNED; /* so that code for an M0+ faults on a larger core as it would there */
#endif
    __asm__ volatile("dsb\nisb" ::: "memory");
    memcpy(lb_data, lb_data_image, (uintptr_t)lb_data_end - (uintptr_t)lb_data);
    memset(lb_bss, 0, (uintptr_t)lb_bss_end - (uintptr_t)lb_bss);
    input = call(OPEN, (uintptr_t)LB_INPUT_FILE, READ_BINARY, sizeof LB_INPUT_FILE - 1);
    output = call(OPEN, (uintptr_t)LB_OUTPUT_FILE, WRITE_BINARY, sizeof LB_OUTPUT_FILE - 1);
    stop(lb_main());
}

/* The other faults are not enabled, so each becomes a hard fault. */
__attribute__((section(".vectors"), used)) static const struct {
    void *stack;
    void (*reset)(void), (*non_maskable)(void), (*hard_fault)(void);
    void (*unused[11])(void), (*systick)(void);
} vectors = {lb_stack_top, _start, fault, fault, {0}, end_period};
