/* Arm's MPS3 board with the AN547 (Cortex-M55) image, as QEMU models it. Its instruction memory
 * and its DDR stand in for flash here. */
MEMORY {
    CODE (rx) : ORIGIN = 0x00000000, LENGTH = 512K
    RAM (rw) : ORIGIN = 0x21000000, LENGTH = 4M
    WEIGHTS (r) : ORIGIN = 0x60000000, LENGTH = 16M
}
