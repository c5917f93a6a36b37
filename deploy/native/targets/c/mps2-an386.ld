/* Arm's MPS2 board with the AN386 (Cortex-M4) image, as QEMU models it. It has three memories, of
 * which two stand in for flash here. */
MEMORY {
    CODE (rx) : ORIGIN = 0x00000000, LENGTH = 4M
    RAM (rw) : ORIGIN = 0x20000000, LENGTH = 4M
    WEIGHTS (r) : ORIGIN = 0x21000000, LENGTH = 16M
}

ENTRY(_start)

SECTIONS {
    .weights : { *(.rodata.lb_weights.*) } > WEIGHTS

    .text : { KEEP(*(.vectors)) *(.text .text.*) } > CODE
    .rodata : { *(.rodata .rodata.*) } > CODE

    /* First in RAM, so that an overflow faults and spoils nothing. */
    .stack (NOLOAD) : { . += 128K; lb_stack_top = .; } > RAM
    .data : { lb_data = .; *(.data .data.*) lb_data_end = .; } > RAM AT > CODE
    lb_data_image = LOADADDR(.data);
    .bss (NOLOAD) : { lb_bss = .; *(.bss .bss.* COMMON) lb_bss_end = .; } > RAM AT > RAM

    /DISCARD/ : { *(.ARM.exidx* .ARM.extab*) }
}
