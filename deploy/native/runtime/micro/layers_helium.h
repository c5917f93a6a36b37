/* The layers that have no matrix, for Helium. A turn takes 4 channels, or in a max pool 16. */

/* Each lane of y, clamped, as an int8. */
#define LB_PUT_LANES(to, y, lanes) vstrbq_p_s32(to, vminq_s32(vmaxq_s32(y, low), high), lanes)

LB_APART void lb_micro_add(const lb_job *job) {
    const lb_int_layer *l = job->l;
    const int32_t *const by = LB_AT(int32_t, job->file, l->values);
    const int32_t a = by[0], b = by[1], shift = -(int32_t)l->shift;
    const int32x4_t low = vdupq_n_s32(l->low), high = vdupq_n_s32(l->high);
    const int32x4_t offset = vdupq_n_s32(by[2]);
    const int8_t *x = job->input, *r = job->residual;
    int8_t *y = job->output;
    for (int32_t left = (int32_t)(l->length * l->channels); left > 0; left -= 4) {
        const mve_pred16_t lanes = vctp32q((uint32_t)left);
        int32x4_t sum = vmlaq_n_s32(offset, vldrbq_z_s32(x, lanes), a);
        sum = vmlaq_n_s32(sum, vldrbq_z_s32(r, lanes), b);
        LB_PUT_LANES(y, vshlq_r_s32(sum, shift), lanes);
        x += 4, r += 4, y += 4;
    }
}

LB_APART void lb_micro_affine(const lb_job *job) {
    const lb_int_layer *l = job->l;
    const int32_t shift = -(int32_t)l->shift;
    const int32x4_t low = vdupq_n_s32(l->low), high = vdupq_n_s32(l->high);
    for (uint32_t t = 0; t < l->length; t++) {
        const int8_t *x = job->input + t * l->pitch;
        const int16_t *scales = LB_AT(int16_t, job->file, l->scales);
        const int32_t *bias = LB_AT(int32_t, job->file, l->bias);
        int8_t *y = job->output + t * l->out_pitch;
        for (int32_t left = (int32_t)l->channels; left > 0; left -= 4) {
            const mve_pred16_t lanes = vctp32q((uint32_t)left);
            int32x4_t sum = vmulq_s32(vldrbq_z_s32(x, lanes), vldrhq_z_s32(scales, lanes));
            sum = vaddq_s32(sum, vldrwq_z_s32(bias, lanes));
            LB_PUT_LANES(y, vshlq_r_s32(sum, shift), lanes);
            x += 4, scales += 4, bias += 4, y += 4;
        }
    }
}

LB_APART void lb_micro_max_pool(const lb_job *job) {
    const lb_int_layer *l = job->l;
    const uint32_t channels = l->channels, length = l->length, dilation = l->dilation;
    const int8x16_t low = vdupq_n_s8((int8_t)l->low), high = vdupq_n_s8((int8_t)l->high);
    for (uint32_t t = 0; t < l->out_length; t++)
        for (uint32_t first = 0; first < channels; first += 16) {
            const int8_t *x = job->input + first;
            int8x16_t most = low;
            for (uint32_t left = l->taps, at = lb_position(l, t, 0); left; left--, at += dilation)
                if (at < length) most = vmaxq_s8(most, vldrbq_s8(x + at * channels));
            vstrbq_p_s8(job->output + t * channels + first, vminq_s8(most, high),
                        vctp8q(channels - first));
        }
}

LB_APART void lb_micro_depthwise(const lb_job *job) {
    const lb_int_layer *l = job->l;
    const uint32_t channels = l->channels, length = l->length, dilation = l->dilation;
    const int32x4_t low = vdupq_n_s32(l->low), high = vdupq_n_s32(l->high);
    const int32x4_t padding = vdupq_n_s32(l->zero);
    static const int8_t ones[4] = {1, 1, 1, 1};
    const int mean = l->values == LB_NONE;
    if (l->to_float) {
        lb_plain_depthwise(job);
        return;
    }
    for (uint32_t t = 0; t < l->out_length; t++)
        for (uint32_t first = 0; first < channels; first += 4) {
            const int8_t *w = mean ? ones : LB_AT(int8_t, job->file, l->values) + first;
            const int8_t *x = job->input + first;
            const uint32_t apart = mean ? 0 : channels;
            int32x4_t sum = vldrwq_s32(LB_AT(int32_t, job->file, l->bias) + first);
            uint32_t at = lb_position(l, t, 0);
            for (uint32_t left = l->taps; left; left--, at += dilation, w += apart) {
                const int32x4_t inputs = at < length ? vldrbq_s32(x + at * channels) : padding;
                sum = vaddq_s32(sum, vmulq_s32(inputs, vldrbq_s32(w)));
            }
            sum = vshlq_r_s32(sum, (int32_t)l->shift);
            sum = vrmulhq_s32(sum, vldrwq_s32(LB_AT(int32_t, job->file, l->scales) + first));
            LB_PUT_LANES(job->output + t * channels + first, vaddq_n_s32(sum, l->out_zero),
                         vctp32q(channels - first));
        }
}
