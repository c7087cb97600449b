// The limit for 9x10 SM-NLMS: one shape, loops unrolled, H in vector registers, no input checks.
#include <math.h>
#include <string.h>

enum { OUTPUTS = 9, INPUTS = 10, VECTORS = 3 };

// Four complex numbers, real and imaginary parts in turn.
typedef float vector __attribute__((vector_size(32), aligned(4), may_alias));

static inline vector times_j(vector v) {
    return __builtin_shufflevector(v, v, 1, 0, 3, 2, 5, 4, 7, 6) *
           (vector){-1, 1, -1, 1, -1, 1, -1, 1};
}

static inline float total(vector v) {
    v += __builtin_shufflevector(v, v, 4, 5, 6, 7, 0, 1, 2, 3);
    v += __builtin_shufflevector(v, v, 2, 3, 0, 1, 6, 7, 4, 5);
    return v[0] + v[1];
}

// Starts from H = 0, and writes the transpose of the final H.
void sm_nlms(int count, float bound, const float *restrict sent, const float *restrict received,
             float *restrict transposed, char *restrict updated) {
    vector h[INPUTS][VECTORS] = {0};
    for (int n = 0; n < count; n++) {
        const float *s = sent + 2 * INPUTS * n, *r = received + 2 * OUTPUTS * n;
        vector e[VECTORS] = {*(vector *)r, *(vector *)(r + 8), {r[16], r[17]}};
        vector by_imag[VECTORS] = {0}, squares = {0};
        for (int i = 0; i < INPUTS; i++)
            for (int v = 0; v < VECTORS; v++) {
                e[v] -= h[i][v] * s[2 * i];
                by_imag[v] += h[i][v] * s[2 * i + 1];
            }
        for (int v = 0; v < VECTORS; v++) {
            e[v] -= times_j(by_imag[v]);
            squares += e[v] * e[v];
        }
        float energy = total(squares);
        updated[n] = energy > bound * bound;
        if (!updated[n]) continue;

        vector first = *(vector *)s, second = *(vector *)(s + 8);
        vector rest = {s[16], s[17], s[18], s[19]};
        float step = (1 - bound / sqrtf(energy)) /
                     total(first * first + second * second + rest * rest);
        for (int v = 0; v < VECTORS; v++) {
            vector scaled = e[v] * step, turned = times_j(scaled);
            for (int i = 0; i < INPUTS; i++)
                h[i][v] = h[i][v] + scaled * s[2 * i] - turned * s[2 * i + 1];
        }
    }
    for (int i = 0; i < INPUTS; i++)
        memcpy(transposed + 2 * OUTPUTS * i, h[i], 2 * OUTPUTS * sizeof(float));
}
