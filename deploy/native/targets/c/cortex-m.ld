/* Follows a board's own script, which names its memories. */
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
