/* Checking a weights file once, so that the kernels can trust every number in it. */

#include "geometry.h"

#define LB_MAX_SIDE (1u << 20) /* of a count of channels or a length */
#define LB_MAX_STEP (1u << 10) /* of a stride or a dilation */
#define LB_MAX_SCRATCH (1u << 28)

static uint32_t lb_crc32(const unsigned char *bytes, size_t size) {
    static const uint32_t nibble[16] = {
        0x00000000, 0x1DB71064, 0x3B6E20C8, 0x26D930AC, 0x76DC4190, 0x6B6B51F4,
        0x4DB26158, 0x5005713C, 0xEDB88320, 0xF00F9344, 0xD6D6A3E8, 0xCB61B38C,
        0x9B64C2B0, 0x86D3D2D4, 0xA00AE278, 0xBDBDF21C};
    uint32_t crc = 0xFFFFFFFFu;
    for (size_t i = 0; i < size; i++) {
        crc ^= bytes[i];
        crc = crc >> 4 ^ nibble[crc & 15];
        crc = crc >> 4 ^ nibble[crc & 15];
    }
    return ~crc;
}

static int lb_between(uint64_t value, uint64_t most) { return value >= 1 && value <= most; }

static int lb_in_file(const lb_header *h, uint32_t offset, uint64_t bytes) {
    return offset % 4 == 0 && offset + bytes <= h->size;
}

static int lb_in_tensors(const lb_header *h, uint32_t place, uint64_t size) {
    return place + size <= h->stage;
}

static int lb_apart(uint32_t a, uint64_t a_size, uint32_t b, uint64_t b_size) {
    return a + a_size <= b || b + b_size <= a;
}

static int lb_rows_fit(const lb_header *h, const lb_layer *l) {
    if (!lb_in_file(h, l->rows, 2ull * l->out_channels)) return 0;
    for (uint32_t i = 0; i < l->out_channels; i++)
        if (LB_AT(uint16_t, h, l->rows)[i] >= l->out_channels) return 0;
    return 1;
}

static int lb_sparse_fits(const lb_header *h, const lb_layer *l, uint64_t stage_size) {
    const uint32_t height = lb_height(l->op, l->tile);
    const uint32_t slices = (l->out_channels + height - 1) / height;
    uint64_t entries = 0;
    if (!lb_rows_fit(h, l) || !lb_in_file(h, l->steps, 2ull * slices)) return 0;
    for (uint32_t i = 0; i < slices; i++) entries += LB_AT(uint16_t, h, l->steps)[i];
    entries *= height * lb_depth(l->op);
    if (!lb_in_file(h, l->index, 2 * entries) ||
        !lb_in_file(h, l->values, entries * (l->int8 ? 1 : 4) + LB_OVERREAD))
        return 0;
    for (size_t i = 0; i < entries; i++)
        if (LB_AT(uint16_t, h, l->index)[i] + l->tile > stage_size) return 0;
    return 1;
}

static int lb_blocks_fit(const lb_header *h, const lb_layer *l, uint64_t stage_size) {
    uint64_t steps = 0;
    if (!lb_in_file(h, l->steps, 2ull * lb_blocks(l))) return 0;
    for (uint32_t i = 0; i < lb_blocks(l); i++) steps += LB_AT(uint16_t, h, l->steps)[i];
    if (!lb_in_file(h, l->index, 2 * steps) ||
        !lb_in_file(h, l->values, steps * LB_BLOCK * (l->int8 ? 1 : 4)))
        return 0;
    for (size_t i = 0; i < steps; i++)
        if (LB_AT(uint16_t, h, l->index)[i] + l->tile > stage_size) return 0;
    return 1;
}

static int lb_lookup_fits(const lb_header *h, const lb_layer *l) {
    const uint64_t tables = ((uint64_t)l->taps * l->channels + LB_TABLE - 1) / LB_TABLE;
    const uint64_t bytes =
        lb_blocks(l) * LB_SUMS_BYTES + lb_padded_size(l) + (uint64_t)l->channels * l->length;
    const uint64_t counts = tables * lb_blocks(l) * LB_BLOCK;
    uint64_t read = LB_OVERREAD;
    if (l->zero > 255 || l->dilation != 1 || h->stage + (bytes + 3) / 4 > h->scratch ||
        !lb_rows_fit(h, l) || !lb_in_file(h, l->steps, counts))
        return 0;
    for (size_t i = 0; i < counts; i++) read += 4u * LB_AT(uint8_t, h, l->steps)[i];
    return lb_in_file(h, l->index, read) && lb_in_file(h, l->values, read);
}

static int lb_convolution_fits(const lb_header *h, const lb_layer *l) {
    const uint64_t rows = lb_blocks(l) * LB_BLOCK;
    uint64_t stage_size;
    if (!lb_between(l->tile, LB_MAX_TILE) || (l->tile & (l->tile - 1))) return 0;
    stage_size = (uint64_t)l->channels * lb_phases(l) * lb_pitch(l);
    if (l->op == LB_INTEGER) {
        const uint64_t bytes = stage_size + (uint64_t)l->channels * l->length + LB_OVERREAD;
        return l->tile >= 8 && l->int8 && l->zero <= 255 &&
               h->stage + (bytes + 3) / 4 <= h->scratch && lb_sparse_fits(h, l, stage_size);
    }
    if (h->stage + stage_size > h->scratch) return 0;
    if (l->op == LB_SPARSE) return lb_sparse_fits(h, l, stage_size);
    if (l->op == LB_BLOCKS) return lb_blocks_fit(h, l, stage_size);
    return lb_in_file(h, l->values, rows * l->taps * l->channels * (l->int8 ? 1 : 4));
}

static int lb_layer_fits(const lb_header *h, const lb_layer *l) {
    const uint64_t in = (uint64_t)l->channels * l->length;
    const uint64_t out = (uint64_t)l->out_channels * l->out_length;
    /* These bounds also keep the kernels' 32-bit positions from overflowing. */
    if (!lb_between(l->channels, LB_MAX_SIDE) || !lb_between(l->out_channels, LB_MAX_SIDE) ||
        !lb_between(l->length, LB_MAX_SIDE) || !lb_between(l->out_length, LB_MAX_SIDE) ||
        !lb_between(l->stride, LB_MAX_STEP) || !lb_between(l->dilation, LB_MAX_STEP) ||
        !lb_between((uint64_t)l->taps * l->dilation, LB_MAX_SIDE) || l->padding > LB_MAX_SIDE)
        return 0;
    if (!lb_in_tensors(h, l->input, in) || !lb_in_tensors(h, l->output, out) ||
        !lb_apart(l->input, in, l->output, out))
        return 0;
    if (l->residual != LB_NONE &&
        !(lb_in_tensors(h, l->residual, out) && lb_apart(l->residual, out, l->output, out)))
        return 0;
    if (l->affine != LB_NONE && !lb_in_file(h, l->affine, 8ull * l->out_channels)) return 0;
    if (l->op == LB_LOOKUP) return lb_lookup_fits(h, l);
    if (l->op >= LB_DENSE) return l->op <= LB_BLOCKS && lb_convolution_fits(h, l);
    if (l->op == LB_MAP && l->length != l->out_length) return 0;
    return l->channels == l->out_channels;
}

LB_API int lb_check(const void *weights, size_t size) {
    const size_t checked_from = offsetof(lb_header, size);
    const lb_header *h;
    if ((uintptr_t)weights % 4) return LB_MISALIGNED;
    h = LB_AT(lb_header, weights, 0);
    if (!weights || size < sizeof *h || h->magic != LB_MAGIC) return LB_NOT_WEIGHTS;
    if (!lb_between(h->format, LB_FORMAT)) return LB_OTHER_FORMAT;
    if (h->size != size ||
        h->checksum != lb_crc32(LB_AT(unsigned char, h, checked_from), size - checked_from))
        return LB_DAMAGED;
    if (h->scratch > LB_MAX_SCRATCH || h->stage > h->scratch ||
        !lb_in_tensors(h, h->input, h->input_size) ||
        !lb_in_tensors(h, h->output, h->output_size) ||
        !lb_in_file(h, sizeof *h, (uint64_t)h->layers * sizeof(lb_layer)))
        return LB_DAMAGED;
    for (uint32_t i = 0; i < h->layers; i++)
        if (!lb_layer_fits(h, LB_AT(lb_layer, h, sizeof *h) + i)) return LB_DAMAGED;
    return LB_OK;
}

LB_API const char *lb_explain(int status) {
    switch (status) {
    case LB_OK: return "the weights are in order";
    case LB_NOT_WEIGHTS: return "this is not a leanbeat weights file: use the bundle's weights.bin";
    case LB_OTHER_FORMAT:
        return "the weights are in a later format: use the release that wrote them";
    case LB_MISALIGNED: return "the weights must start at an address that is a multiple of 4";
    case LB_OTHER_MODEL:
        return "the weights belong to another model: use this bundle's weights.bin";
    default: return "the weights are damaged or cut short: copy or export the bundle again";
    }
}
