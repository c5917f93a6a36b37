/* The leanbeat engine runs the layers that a weights file lists. C99; no heap. */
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
#define LB_FORMAT 4u /* leanbeat converts earlier ones as it loads them */
#define LB_SLACK 16u /* floats of scratch that aligning it to 64 bytes may skip */
#define LB_BLOCK 16u /* output channels that the kernels along channels work on at once */
#define LB_NONE 0xFFFFFFFFu
#define LB_IN_FILE 0x80000000u /* plus a count of floats: the place of a constant */
#define LB_SIZED 0x40000000u   /* plus n: a size that is the nth result of LB_SIZES */

enum {
    LB_OK, LB_NOT_WEIGHTS, LB_OTHER_FORMAT, LB_DAMAGED, LB_MISALIGNED, LB_OTHER_MODEL,
    LB_OTHER_LENGTH
};

enum {
    /* Layers of floats. The gaps are the numbers of kernels that earlier formats had. */
    LB_MAP, LB_MAX_POOL, LB_MEAN_POOL,
    LB_DENSE, LB_SPARSE, LB_BLOCKS = 7, LB_LINES = 10,   /* see float/geometry.h */
    LB_SUM = 12, LB_MEAN, LB_LARGEST, LB_TOP, LB_GATHER, /* see float/axes.h */
    LB_LSTM, LB_GRU, LB_GRU_RESET_FIRST,                 /* see float/recurrent.h */
    LB_MOVES,                                            /* see float/moves.h */
    LB_SIZES,                                            /* see file/sizes.h */
    LB_SOFTMAX, LB_NORMALISE,                            /* see float/normalise.h */
    LB_RESAMPLE, LB_PRODUCT,                             /* see float/resample.h and product.h */
    /* Layers of integers: see integer/layer.h. */
    LB_QUANTISE = 32, LB_DEQUANTISE, LB_INT_ADD, LB_INT_AFFINE, LB_INT_TABLE, LB_INT_MAX_POOL,
    LB_INT_DEPTHWISE, LB_INT_DENSE, LB_INT_SPARSE, LB_INT_LINES, LB_INT_COPY,
    LB_MICRO = 48 /* the first of the convolutions for microcontrollers: see micro/micro.h */
};

/* Functions of one value, and of two. */
enum { LB_SAME, LB_LEAKY, LB_ELU, LB_SIGMOID, LB_TANH, LB_EXP, LB_ERF, LB_LOG, LB_SQRT };
enum { LB_COPY, LB_ADD, LB_SUBTRACT, LB_MULTIPLY, LB_DIVIDE, LB_MAX, LB_MIN };

/* A weights file is this header, the layers, then their arrays, all little-endian.
 * A place counts 4-byte words of scratch. */
typedef struct {
    uint32_t magic, format;
    uint32_t checksum; /* CRC-32 of all that follows this field */
    uint32_t size;     /* of the whole file, in bytes */
    uint32_t layers;
    uint32_t scratch; /* words, without LB_SLACK */
    uint32_t stage;   /* the working room of float layers; the end of the tensors */
    uint32_t input;   /* or LB_NONE, if only integer layers read it, and where the caller has it */
    uint32_t input_size, output, output_size;
} lb_header;

/* A float tensor is (channels, length), and a layer of floats computes
 *     function(clamp(clamp(op(input) * scale + shift, low, high) + residual, sum_low, sum_high))
 * with a scale and a shift for each channel. LB_MAP's op is the identity. */
typedef struct {
    uint32_t op;
    uint32_t input, residual, output; /* residual may be LB_NONE */
    uint32_t channels, length, out_channels, out_length;
    uint32_t taps, stride, dilation, padding; /* padding on the left; the right follows */
    uint32_t tile;                            /* outputs worked on at once: 1, 2, 4, ... 64 */
    uint32_t int8;                            /* values are int8, else float32 */
    uint32_t unused;
    /* Byte offsets in the file. The op's own header gives the layout of the last four. */
    uint32_t affine; /* float scale[out_channels], shift[out_channels]; or LB_NONE */
    uint32_t rows, steps, index, values;
    float low, high, sum_low, sum_high;
    uint32_t unused_too;
    uint32_t span; /* outputs whose inputs are staged at once */
    uint32_t function;
    float alpha; /* of LB_LEAKY and LB_ELU */
    uint32_t spare;
} lb_layer;

/* LB_OK if `weights` is whole, and no layer reaches outside it or outside the scratch. */
LB_API int lb_check(const void *weights, size_t size);

/* What a status means, and what to do about it. */
LB_API const char *lb_explain(int status);

/* Sets of kernels are numbered from 0, which is plain C, up to this CPU's best. */
LB_API int lb_best_kernels(void);

/* The set that runs for a number: its own, or if the CPU lacks that, the next below that it has. */
LB_API const char *lb_kernels_name(int kernels);

/* input (batch, input_size) -> output (batch, output_size). `weights` has passed lb_check,
 * and `scratch` holds header.scratch + LB_SLACK floats. */
LB_API void lb_run(const void *weights, int kernels, float *scratch, const float *input,
                   float *output, size_t batch);

/* The floats of scratch, LB_SLACK among them, for beats of `samples`; 0 if they are refused. */
LB_API size_t lb_scratch(const void *weights, size_t samples);

/* As lb_run, on beats of `samples` if the model takes any length. Returns a status. */
LB_API int lb_run_length(const void *weights, int kernels, float *scratch, const float *input,
                         size_t samples, float *output, size_t batch);

/* As lb_run_length, but each layer takes `tile` beats at once, and so its weights are read once for
 * them all. `scratch` holds 2 * tile * (lb_scratch() + LB_SLACK) floats. */
LB_API int lb_run_tiled(const void *weights, int kernels, float *scratch, const float *input,
                        size_t samples, float *output, size_t batch, size_t tile);

/* lb_run's arguments for one beat. From Python, passing them costs more than a small model does. */
typedef struct {
    const void *weights;
    float *scratch, *input, *output;
    int kernels;
} lb_call;

/* Returns 0, and runs nothing, if the input holds NaN or infinity. */
LB_API int lb_run_finite(const lb_call *call);

/* As lb_run on one beat, and ticks[n] is what `clock` read before layer n, or after the last. */
LB_API void lb_run_timed(const void *weights, int kernels, float *scratch, const float *input,
                         float *output, uint64_t (*clock)(void), uint64_t *ticks);

#endif
