// liquid-dsp's side of the comparisons. The loops are here so that it pays nothing for Python.
#include <complex.h>
#include <string.h>

#include <liquid/liquid.h>

enum { OUTPUTS = 9, INPUTS = 10, CHUNK_SAMPLES = 65536 };

const char *version(void) { return liquid_libversion(); }

// One LMS filter for each output. H is then read by showing each filter the unit vectors.
void lms(int count, float step, float complex *sent, float complex *received, float complex *h) {
    float complex zeros[INPUTS] = {0}, predicted;
    eqlms_cccf filters[OUTPUTS];
    for (int row = 0; row < OUTPUTS; row++) {
        filters[row] = eqlms_cccf_create(zeros, INPUTS);
        eqlms_cccf_set_bw(filters[row], step);
    }
    for (int n = 0; n < count; n++)
        for (int row = 0; row < OUTPUTS; row++) {
            eqlms_cccf_push_block(filters[row], sent + INPUTS * n, INPUTS);
            eqlms_cccf_execute(filters[row], &predicted);
            eqlms_cccf_step(filters[row], received[OUTPUTS * n + row], predicted);
        }
    for (int row = 0; row < OUTPUTS; row++) {
        for (int column = 0; column < INPUTS; column++) {
            float complex unit[INPUTS] = {0};
            unit[column] = 1;
            eqlms_cccf_push_block(filters[row], unit, INPUTS);
            eqlms_cccf_execute(filters[row], h + INPUTS * row + column);
        }
        eqlms_cccf_destroy(filters[row]);
    }
}

// An uncoded QPSK frame with a CRC-32. Returns its length, and writes it if there is room.
int make_frame(unsigned char *payload, int num_bytes, float complex *samples, int room) {
    flexframegenprops_s properties;
    flexframegenprops_init_default(&properties);
    properties.check = LIQUID_CRC_32;
    properties.fec0 = properties.fec1 = LIQUID_FEC_NONE;
    properties.mod_scheme = LIQUID_MODEM_QPSK;
    flexframegen generator = flexframegen_create(&properties);
    flexframegen_assemble(generator, NULL, payload, num_bytes);
    int length = flexframegen_getframelen(generator);
    if (length <= room) flexframegen_write_samples(generator, samples, length);
    flexframegen_destroy(generator);
    return length;
}

struct delivery {
    unsigned char *payloads;
    int num_bytes, room, count;
};

static int deliver(unsigned char *header, int header_valid, unsigned char *payload,
                   unsigned int length, int valid, framesyncstats_s stats, void *context) {
    struct delivery *to = context;
    if (header_valid && valid && length == to->num_bytes && to->count < to->room)
        memcpy(to->payloads + length * to->count++, payload, length);
    return 0;
}

// Writes the payloads that pass their CRC, and returns how many there are.
int receive(float complex *samples, int count, unsigned char *payloads, int num_bytes, int room) {
    struct delivery to = {payloads, num_bytes, room, 0};
    flexframesync receiver = flexframesync_create(deliver, &to);
    for (int at = 0; at < count; at += CHUNK_SAMPLES)
        flexframesync_execute(receiver, samples + at,
                              count - at < CHUNK_SAMPLES ? count - at : CHUNK_SAMPLES);
    flexframesync_destroy(receiver);
    return to.count;
}
