/* Arm's MPS2 board with the AN386 (Cortex-M4) image, as QEMU models it. It has three memories, of
 * which two stand in for flash here. */
MEMORY {
    CODE (rx) : ORIGIN = 0x00000000, LENGTH = 4M
    RAM (rw) : ORIGIN = 0x20000000, LENGTH = 4M
    WEIGHTS (r) : ORIGIN = 0x21000000, LENGTH = 16M
}
