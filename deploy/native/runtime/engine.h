/* The leanbeat engine runs the layers that a weights file lists. C99; no heap, no globals. */
#ifndef LB_ENGINE_H
#define LB_ENGINE_H

#include <stddef.h>
#include <stdint.h>

/* A model's own source file defines this as static, so that two models link together. */
#ifndef LB_API
#ifdef _WIN32
#define LB_API __declspec(dllexport)
#else
#define LB_API
#endif
#endif

#define LB_MAGIC 0x5441424Cu /* "LBAT" */
#define LB_FORMAT 2u /* the same as 1, with LB_BLOCKS added */
#define LB_SLACK 16u /* floats of scratch that aligning it to 64 bytes may skip */
#define LB_BLOCK 16u /* output channels that the dense and lookup kernels work on at once */
#define LB_NONE 0xFFFFFFFFu

enum { LB_OK, LB_NOT_WEIGHTS, LB_OTHER_FORMAT, LB_DAMAGED, LB_MISALIGNED, LB_OTHER_MODEL };
enum { LB_PORTABLE, LB_AVX2, LB_AVX512, LB_AVX512_VBMI }; /* a CPU that has one has all before it */
enum { LB_MAP, LB_MAX_POOL, LB_MEAN_POOL, LB_DENSE, LB_SPARSE, LB_INTEGER, LB_LOOKUP, LB_BLOCKS };

/* A weights file is this header, the layers, then their arrays, all little-endian.
 * Tensors are (channels, length) float32, and their places count floats of scratch. */
typedef struct {
    uint32_t magic, format;
    uint32_t checksum; /* CRC-32 of all that follows this field */
    uint32_t size;     /* of the whole file, in bytes */
    uint32_t layers;
    uint32_t scratch; /* floats, without LB_SLACK */
    uint32_t stage;   /* where a convolution lays out its padded input; the end of the tensors */
    uint32_t input, input_size, output, output_size;
} lb_header;

/* Every layer computes
 *     output = clamp(clamp(op(input) * scale + shift, low, high) + residual, sum_low, sum_high)
 * with a scale and a shift for each channel. LB_MAP's op is the identity. The ops from LB_DENSE on
 * are convolutions; LB_INTEGER and LB_LOOKUP are sparse, and first round their input to uint8. */
typedef struct {
    uint32_t op;
    uint32_t input, residual, output; /* residual may be LB_NONE */
    uint32_t channels, length, out_channels, out_length;
    uint32_t taps, stride, dilation, padding; /* padding on the left; the right follows */
    uint32_t tile;                            /* outputs worked on at once: 1, 2, 4, ... 64 */
    uint32_t int8;                            /* values are int8, else float32 */
    uint32_t zero;                            /* integer: the byte that stands for 0 */
    /* Byte offsets in the file. */
    uint32_t affine; /* float scale[out_channels], shift[out_channels]; or LB_NONE */
    uint32_t rows;   /* sparse: uint16 [slices][height], the channel of each row */
    uint32_t steps;  /* sparse, blocks: uint16 [slices]; lookup: uint8 [tables][slices][LB_BLOCK] */
    uint32_t index;  /* sparse: uint16 [steps of all slices][height][depth], places in the stage;
                      * blocks: uint16 [steps of all slices]; lookup: see kernels_lookup.h */
    uint32_t values; /* sparse: as index; dense: [blocks][taps][channels][LB_BLOCK];
                      * blocks: [steps of all slices][LB_BLOCK] */
    float low, high, sum_low, sum_high;
    float per_unit; /* integer: the byte for x is round(x * per_unit) + zero */
} lb_layer;

/* LB_OK if `weights` is whole, and no layer reaches outside it or outside the scratch. */
LB_API int lb_check(const void *weights, size_t size);

/* What a status means, and what to do about it. */
LB_API const char *lb_explain(int status);

/* The best kernels that this CPU and its operating system support. */
LB_API int lb_best_kernels(void);

/* input (batch, input_size) -> output (batch, output_size). `weights` has passed lb_check,
 * `scratch` holds header.scratch + LB_SLACK floats, and `kernels` <= lb_best_kernels(). */
LB_API void lb_run(const void *weights, int kernels, float *scratch, const float *input,
                   float *output, size_t batch);

#endif
