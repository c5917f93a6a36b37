/* A monitor's state as bytes: a header, both halves as they lie in memory up to their pointers, and
 * a CRC-32 of all that. It is a stored format. A change to the layout of any part of the state
 * needs a new LB_SAVED_VERSION, and code here that still reads the old. */

#define LB_SAVED_VERSION 1

enum { LB_NOT_SAVED = -2, LB_SAVED_LATER = -3, LB_SAVED_DAMAGED = -4, LB_SAVED_OTHERWISE = -5 };

static const char *lb_explain_restore(int status) {
    switch (status) {
    case LB_NOT_SAVED: return "these bytes are no saved monitor: give what its save wrote";
    case LB_SAVED_LATER: return "the monitor was saved by a later release: upgrade, or start anew";
    case LB_SAVED_DAMAGED: return "the saved monitor is damaged or cut short: start a new one";
    default:
        return "the monitor was saved at another rate or with another kind of model: use the same";
    }
}

static uint32_t lb_saved_crc(const unsigned char *bytes, size_t size) {
    uint32_t crc = 0xffffffffu, table[16];
    for (uint32_t i = 0; i < 16; i++) {
        table[i] = i;
        for (int bit = 0; bit < 4; bit++)
            table[i] = table[i] >> 1 ^ (table[i] & 1 ? 0xedb88320u : 0);
    }
    for (size_t i = 0; i < size; i++) {
        crc ^= bytes[i];
        crc = crc >> 4 ^ table[crc & 15];
        crc = crc >> 4 ^ table[crc & 15];
    }
    return ~crc;
}

/* Gives the count of bytes, or 0 if they do not fit. */
static size_t lb_save(const lb_monitor *m, void *bytes, size_t room) {
    lb_saved_header header = {{'L', 'B', 'M', 'S'}, LB_SAVED_VERSION, {0, 0}, 0, 0};
    unsigned char *at = bytes;
    uint32_t crc;
    if (room < LB_SAVED_BYTES) return 0;
    memcpy(header.rate, m->rate, sizeof header.rate);
    header.own_model = m->own_model;
    header.cut = m->observer.port.front.cut->kind;
    memcpy(at, &header, sizeof header);
    memcpy(at + sizeof header, &m->observer, LB_OBSERVER_BYTES);
    memcpy(at + sizeof header + LB_OBSERVER_BYTES, &m->rhythm, LB_RHYTHM_BYTES);
    crc = lb_saved_crc(at, LB_SAVED_BYTES - 4);
    memcpy(at + LB_SAVED_BYTES - 4, &crc, 4);
    return LB_SAVED_BYTES;
}

static int lb_check_saved(const lb_monitor *m, const unsigned char *at, size_t size) {
    lb_saved_header header;
    uint32_t crc;
    float fs_hz;
    if (size < 4 || at[0] != 'L' || at[1] != 'B' || at[2] != 'M' || at[3] != 'S')
        return LB_NOT_SAVED;
    if (size < sizeof header + 4) return LB_SAVED_DAMAGED;
    memcpy(&header, at, sizeof header);
    memcpy(&crc, at + size - 4, 4);
    if (crc != lb_saved_crc(at, size - 4)) return LB_SAVED_DAMAGED;
    if (header.version > LB_SAVED_VERSION) return LB_SAVED_LATER;
    if (header.version != LB_SAVED_VERSION || size != LB_SAVED_BYTES) return LB_SAVED_DAMAGED;
    memcpy(&fs_hz, at + sizeof header + LB_OBSERVER_BYTES + offsetof(lb_rhythm, fs_hz), 4);
    if (fs_hz != m->rhythm.fs_hz || header.cut != m->observer.port.front.cut->kind)
        return LB_SAVED_OTHERWISE;
    return 0;
}

/* Into a monitor that was started at the same rate, with the same kind of cut. Gives 0, or a status
 * for lb_explain_restore; the monitor is then as new. */
static int lb_restore(lb_monitor *m, const void *bytes, size_t size) {
    const float fs_hz = m->rhythm.fs_hz;
    int status = lb_check_saved(m, bytes, size);
    if (!status) {
        const unsigned char *state = (const unsigned char *)bytes + sizeof(lb_saved_header);
        memcpy(&m->observer, state, LB_OBSERVER_BYTES);
        memcpy(&m->rhythm, state + LB_OBSERVER_BYTES, LB_RHYTHM_BYTES);
        if (lb_is_sound(m)) return 0;
        status = LB_SAVED_DAMAGED;
    }
    lb_observer_start(&m->observer, fs_hz);
    lb_rhythm_start(&m->rhythm, fs_hz);
    return status;
}
