/* Checking a weights file once, so that the kernels can trust every number in it. */

#include "check_layers.h"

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

static int lb_sizes_fit(const lb_header *h, const lb_layer *l) {
    return l->taps < LB_MAX_SIZES && lb_in_file(h, l->values, 12ull * l->taps) &&
           lb_between(l->out_length, LB_MOST_SAMPLES) && lb_between(l->length, l->out_length) &&
           (uint64_t)l->channels * l->length == h->input_size;
}

/* With `arrays`, every index too. They do not depend on the beat's length. */
static int lb_layers_fit(const lb_model *m, int arrays) {
    for (uint32_t i = (uint32_t)m->any_length; i < m->file->layers; i++) {
        lb_layer l;
        lb_read_layer(m, i, &l);
        if (!lb_places_fit(m, &l) || (arrays && !lb_arrays_fit(m->file, &l))) return 0;
    }
    return 1;
}

LB_API int lb_check(const void *weights, size_t size) {
    const size_t checked_from = offsetof(lb_header, size);
    const lb_header *h;
    lb_model m;
    if ((uintptr_t)weights % 4) return LB_MISALIGNED;
    h = LB_AT(lb_header, weights, 0);
    if (!weights || size < sizeof *h || h->magic != LB_MAGIC) return LB_NOT_WEIGHTS;
    if (!lb_between(h->format, LB_FORMAT)) return LB_OTHER_FORMAT;
    if (h->size != size ||
        h->checksum != lb_crc32(LB_AT(unsigned char, h, checked_from), size - checked_from))
        return LB_DAMAGED;
    if (h->scratch > LB_MAX_SCRATCH || h->stage > h->scratch ||
        !lb_in_file(h, sizeof *h, (uint64_t)h->layers * lb_layer_size(h)) ||
        (lb_sizes_layer(h) && !lb_sizes_fit(h, lb_sizes_layer(h))))
        return LB_DAMAGED;
    if (!lb_open(weights, 0, &m) || !lb_in_tensors(&m, h->input, h->input_size) ||
        !lb_in_tensors(&m, h->output, h->output_size) || !lb_layers_fit(&m, 1))
        return LB_DAMAGED;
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
    case LB_OTHER_LENGTH: return "the beat is too short or too long for the model: cut it again";
    default: return "the weights are damaged or cut short: copy or export the bundle again";
    }
}
