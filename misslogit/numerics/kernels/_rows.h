/* The loops of a regression, in the manner of _imputers.h.
 *
 * rows.py says what each computes. They are in double precision.
 */
#include <math.h>

#define SUMS 8

typedef double Doubles[LANES];

static volatile double exponent_limit = 700;

INLINE double dot(const double *a, const double *b, Size count) {
    double sums[2 * SUMS] = {0}, sum = 0;
    Size row = 0;
    for (; row + 2 * SUMS <= count; row += 2 * SUMS)
        for (int i = 0; i < 2 * SUMS; i++) sums[i] += a[row + i] * b[row + i];
    for (; row < count; row++) sum += a[row] * b[row];
    for (int i = 0; i < 2 * SUMS; i++) sum += sums[i];
    return sum;
}

/* The weights may be NULL, here and in the logit's loop. */
CLONED static void products_loop(Size m, Size k, Size rows, const double *left,
                                 const double *right, const double *weights, double *out) {
    int symmetric = left == right && m == k;
    memset(out, 0, m * k * sizeof(double));
    for (Size row = 0; row < rows; row += STRIP) {
        Size count = MIN(rows - row, STRIP);
        for (Size a = 0; a < m; a++) {
            double weighted[STRIP];
            const double *own = left + a * rows + row;
            if (weights) for (Size i = 0; i < count; i++) weighted[i] = own[i] * weights[row + i];
            for (Size b = 0; b < (symmetric ? a + 1 : k); b++)
                out[a * k + b] += dot(weights ? weighted : own, right + b * rows + row, count);
        }
    }
    for (Size a = 0; symmetric && a < m; a++)
        for (Size b = 0; b < a; b++) out[b * k + a] = out[a * k + b];
}

/* log(1 + x) for x between 0 and 1, to rounding error: twice the series of artanh(x / (2 + x)). */
INLINE double log_one_plus(double x) {
    static const double series[] = {2,       2. / 3,  2. / 5,  2. / 7,  2. / 9,  2. / 11,
                                    2. / 13, 2. / 15, 2. / 17, 2. / 19, 2. / 21, 2. / 23,
                                    2. / 25, 2. / 27, 2. / 29, 2. / 31};
    double t = x / (2 + x);
    return t * polynomial(series, COUNT(series), t * t);
}

CLONED static double logit_loop(Size rows, const double *eta, const double *sign,
                                const double *weights, double *residuals, double *curvatures) {
    double limit = exponent_limit, sum = 0;
    for (Size row = 0; row < rows; row += LANES) {
        size_t bytes = MIN(rows - row, LANES) * sizeof(double);
        Doubles z = {0}, side = {0}, own = {0}, small, slope, curvature, logs;
        memcpy(z, eta + row, bytes);
        memcpy(side, sign + row, bytes);
        EACH own[i] = side[i] * side[i];
        if (weights) memcpy(own, weights + row, bytes);
        EACH small[i] = exact_exponential(-MIN(fabs(z[i]), limit));
        EACH logs[i] = own[i] * (MIN(side[i] * z[i], 0) - log_one_plus(small[i]));
        EACH {
            double likely = 1 / (1 + small[i]), unlikely = small[i] * likely;
            slope[i] = own[i] * side[i] * (side[i] * z[i] > 0 ? unlikely : likely);
            curvature[i] = own[i] * likely * unlikely;
        }
        double part = 0;
        EACH part += logs[i];
        sum += part;
        memcpy(residuals + row, slope, bytes);
        memcpy(curvatures + row, curvature, bytes);
    }
    return sum;
}
