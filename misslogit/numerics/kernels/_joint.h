/* The loops over rows that take most of the joint model's time, in the manner of _imputers.h.
 *
 * joint.py says what each computes. These keep double precision, since exact EM needs it.
 */
#include <math.h>

#define TAIL_TERMS 22

static volatile double tail_limit = 37;

/* To rounding error, by Newton's method from half the exponent. sqrt would not be vectorised. */
INLINE double inverse_root(double x) {
    double y;
    uint64_t bits;
    memcpy(&bits, &x, sizeof bits);
    bits = 0x5fe6eb50c7b537a9 - (bits >> 1);
    memcpy(&y, &bits, sizeof y);
    for (int k = 0; k < 4; k++) y *= 1.5 - 0.5 * x * y * y;
    return y;
}

CLONED static void mixture_loop(Size scales, Size rows, const double *variances,
                                const double *weights, const double *tail, const double *a,
                                const double *v, double *out) {
    double limit = tail_limit;
    for (Size row = 0; row < rows; row += LANES) {
        Doubles mean, spread, sums[5] = {{0}};
        EACH mean[i] = a[MIN(row + i, rows - 1)], spread[i] = v[MIN(row + i, rows - 1)];
        for (Size k = 0; k < scales; k++) {
            Doubles root, z, t, mills, density;
            EACH root[i] = inverse_root(variances[k] + spread[i]);
            EACH z[i] = MIN(fabs(mean[i] * root[i]), limit);
            EACH t[i] = (z[i] - 4) / (z[i] + 4);
            EACH mills[i] = (1 - t[i]) * polynomial(tail, TAIL_TERMS, t[i]);
            EACH density[i] = 0.3989422804014327 * exact_exponential(-0.5 * z[i] * z[i]);
            EACH {
                double side = mean[i] > 0 ? 1 : 0, precision = root[i] * root[i];
                double slope = mean[i] * precision, first = weights[k] * density[i] * root[i];
                double second = -slope * first, third = -slope * second - precision * first;
                sums[0][i] += weights[k] * (side + (1 - 2 * side) * density[i] * mills[i]);
                sums[1][i] += first;
                sums[2][i] += second;
                sums[3][i] += third;
                sums[4][i] += -slope * third - 2 * precision * second;
            }
        }
        for (int d = 0; d < 5; d++)
            memcpy(out + d * rows + row, sums[d], MIN(rows - row, LANES) * sizeof(double));
    }
}
