/* The loops over rows that take most of an imputer's time.
 *
 * imputers.py says what each computes, and does the same in numpy where this cannot be compiled.
 * Arrays are contiguous, with rows last. Rows are taken LANES at a time, in loops of a fixed length
 * that a compiler turns into vector instructions.
 */
#include <stdint.h>
#include <string.h>

#if defined(__GNUC__) && !defined(__clang__)
#pragma GCC optimize("O3", "no-trapping-math", "finite-math-only", "no-signed-zeros")
#define INLINE static inline __attribute__((always_inline))
#define PREFETCH(address) __builtin_prefetch(address)
#define ROLLED _Pragma("GCC unroll 1") /* a short loop is otherwise unrolled, and not vectorised */
#if defined(__x86_64__) && defined(__GLIBC__) && __GNUC__ >= 12
#define CLONED __attribute__((target_clones("arch=x86-64-v3", "default")))
#endif
#else
#define INLINE static inline
#define PREFETCH(address)
#define ROLLED
#endif
#ifndef CLONED
#define CLONED
#endif

#define LANES 32
#define QUARTER (LANES / 4)
#define EACH for (int i = 0; i < LANES; i++)
#define MAX(a, b) ((a) > (b) ? (a) : (b))
#define MIN(a, b) ((a) < (b) ? (a) : (b))
#define WITHIN(x, low, high) MIN(MAX(x, low), high)
#define COUNT(array) ((int)(sizeof array / sizeof array[0]))
#define CODES 65536

/* Were these constants, a compiler would make slow branches of the comparisons with them. */
static volatile float link_limit = 30, odds_floor = -50;

typedef Py_ssize_t Size;
typedef float Lanes[LANES];
typedef float Quarter[QUARTER];
typedef struct {
    Size chains, bins, width, rows;
} Shape;

/* For x between -80 and 80, to a relative error of 1e-4: a power of two, times a cubic. */
INLINE float exponential(float x) {
    float power, biased = x * 1.44269504f + 127;
    int32_t whole = (int32_t)biased, bits = whole << 23;
    float rest = biased - (float)whole;
    memcpy(&power, &bits, sizeof power);
    return power * (0.9999252f + rest * (0.6958335f + rest * (0.2260672f + rest * 0.0780245f)));
}

/* With an even count of terms, in two halves that need not wait for each other. */
INLINE double polynomial(const double *terms, int count, double t) {
    double even = 0, odd = 0;
    for (int k = count - 2; k >= 0; k -= 2) {
        even = even * (t * t) + terms[k];
        odd = odd * (t * t) + terms[k + 1];
    }
    return even + t * odd;
}

/* For x between -700 and 0, to rounding error: a power of two, times Taylor's series. */
INLINE double exact_exponential(double x) {
    static const double series[] = {1, 1, 1. / 2, 1. / 6, 1. / 24, 1. / 120, 1. / 720, 1. / 5040,
                                    1. / 40320, 1. / 362880, 1. / 3628800, 1. / 39916800};
    /* The addition rounds to a whole number in the last bits. Subtracting to get it back would
     * fail under fast-math, or with the x87's longer registers. */
    double rounded = x * 1.4426950408889634 + 0x1.8p52, power;
    uint64_t bits;
    memcpy(&bits, &rounded, sizeof bits);
    double whole = (int32_t)bits, rest = x - whole * 0x1.62e42feep-1 - whole * 0x1.a39ef35793c76p-33;
    bits = (bits + 1023) << 52;
    memcpy(&power, &bits, sizeof power);
    return power * polynomial(series, COUNT(series), rest);
}

/* For x above 1e-37, to an error of 2e-5: the exponent, and a series for the mantissa. */
INLINE float logarithm(float x) {
    int32_t bits;
    memcpy(&bits, &x, sizeof bits);
    float whole = (float)((bits >> 23) - 127);
    bits = (bits & 0x7fffff) | 0x3f800000;
    memcpy(&x, &bits, sizeof x);
    float t = (x - 1) / (x + 1), u = t * t;
    return 0.69314718f * whole + t * (2 + u * (2.f / 3 + u * (2.f / 5 + u * (2.f / 7))));
}

/* Lanes beyond the last row are zero. */
INLINE void load(float *__restrict lanes, const float *from, Size left) {
    if (left >= LANES) {
        EACH lanes[i] = from[i];
    } else {
        memset(lanes, 0, sizeof(Lanes));
        memcpy(lanes, from, left * sizeof(float));
    }
}

INLINE void store(float *__restrict to, const float *lanes, Size left) {
    if (left >= LANES) {
        EACH to[i] = lanes[i];
    } else {
        memcpy(to, lanes, left * sizeof(float));
    }
}

/* Adds one bin's scores times the rows' columns. A category's scores are nearly all zero. */
INLINE void add_product(float *sum, const float *scores, Lanes *columns, Size width) {
    for (Size a = 0; a < width; a++) {
        float score = scores[a];
        if (score != 0) EACH sum[i] += score * columns[a][i];
    }
}

/* Adds the products of two sets of lanes, four to each sum. */
INLINE void add_folded(float *__restrict sum, const float *__restrict a, const float *__restrict b) {
    ROLLED for (int i = 0; i < QUARTER; i++)
        sum[i] += a[i] * b[i] + a[i + QUARTER] * b[i + QUARTER] +
                  a[i + 2 * QUARTER] * b[i + 2 * QUARTER] + a[i + 3 * QUARTER] * b[i + 3 * QUARTER];
}

INLINE double total(const float *values, int count) {
    double sum = 0;
    for (int i = 0; i < count; i++) sum += values[i];
    return sum;
}

/* Each bin's exponent, and each row's largest. */
INLINE void exponents(Shape s, const float *scores, const float *levels, Lanes *tilts, Lanes *out,
                      float *top) {
    EACH top[i] = -3e38f;
    for (Size k = 0; k < s.bins; k++) {
        Lanes z;
        EACH z[i] = levels[k];
        add_product(z, scores + k * s.width, tilts, s.width);
        EACH top[i] = MAX(z[i], top[i]);
        EACH out[k][i] = z[i];
    }
}

INLINE void odds_of(float *odds, const float *exponent, const float *top, float least,
                    const float *factor, Size left) {
    EACH odds[i] = exponential(MAX(exponent[i] - top[i], least));
    if (factor) {
        Lanes lanes;
        load(lanes, factor, left);
        EACH odds[i] *= lanes[i];
    }
}

CLONED static void logistic_loop(Shape s, const float *scores, const float *columns, float *out,
                                 Lanes *own) {
    float limit = link_limit;
    for (Size c = 0; c < s.chains; c++) {
        for (Size row = 0; row < s.rows; row += LANES) {
            for (Size a = 0; a < s.width; a++)
                load(own[a], columns + (c * s.width + a) * s.rows + row, s.rows - row);
            for (Size k = 0; k < s.bins; k++) {
                Lanes z = {0};
                add_product(z, scores + k * s.width, own, s.width);
                EACH z[i] = 1 / (1 + exponential(WITHIN(-z[i], -limit, limit)));
                store(out + (c * s.bins + k) * s.rows + row, z, s.rows - row);
            }
        }
    }
}

CLONED static void odds_loop(Shape s, const float *scores, const float *levels, const float *tilts,
                             const float *factor, float *out, Lanes *own) {
    Lanes *exponent = own + s.width;
    float least = odds_floor;
    for (Size c = 0; c < s.chains; c++) {
        for (Size row = 0; row < s.rows; row += LANES) {
            Size left = s.rows - row;
            Lanes top, odds;
            for (Size a = 0; a < s.width; a++)
                load(own[a], tilts + (c * s.width + a) * s.rows + row, left);
            exponents(s, scores, levels + c * s.bins, own, exponent, top);
            for (Size k = 0; k < s.bins; k++) {
                Size place = (c * s.bins + k) * s.rows + row;
                odds_of(odds, exponent[k], top, least, factor ? factor + place : NULL, left);
                store(out + place, odds, left);
            }
        }
    }
}

/* One chain's part of each array. The columns of psi are a stride apart. */
typedef struct {
    Size predictors, shared, stride;
    const float *scores, *levels, *gamma, *psi, *shifts, *factor, *weights;
    const int64_t *bins;
    float *residuals;
    double *sums; /* the deviance, then its gradient in the levels, then in gamma */
} Regression;

/* Turns the tilts of some rows into their residuals, and returns their deviance. */
INLINE double residuals_of(Shape s, Regression r, Size row, Lanes *tilts, Lanes *odds,
                           Lanes *shares) {
    Size left = s.rows - row, count = MIN(left, LANES), seen[LANES];
    Lanes top, weights, own = {0}, sum = {0};
    float least = odds_floor;
    exponents(s, r.scores, r.levels, tilts, odds, top);
    for (Size i = 0; i < count; i++) {
        seen[i] = WITHIN(r.bins[row + i], 0, s.bins - 1);
        own[i] = odds[seen[i]][i];
    }
    for (Size k = 0; k < s.bins; k++) {
        Lanes z;
        odds_of(z, odds[k], top, least, r.factor ? r.factor + k * s.rows + row : NULL, left);
        EACH sum[i] += z[i];
        EACH odds[k][i] = z[i];
    }
    for (Size i = 0; i < count; i++) odds[seen[i]][i] -= sum[i];
    for (Size i = count; i < LANES; i++) sum[i] = 1;
    load(weights, r.weights + row, left);
    EACH own[i] = weights[i] * (logarithm(sum[i]) + (top[i] - own[i]));
    EACH weights[i] /= sum[i];
    for (Size k = 0; k < s.bins; k++) EACH shares[k][i] += weights[i] * odds[k][i];
    for (Size a = 0; a < s.width; a++) {
        Lanes moment = {0};
        for (Size k = 0; k < s.bins; k++) {
            float score = r.scores[k * s.width + a];
            if (score != 0) EACH moment[i] += score * odds[k][i];
        }
        EACH tilts[a][i] = moment[i] * weights[i];
    }
    return total(own, LANES);
}

/* A row's predictors are still in the cache when its residuals need them again. */
CLONED static void deviance_loop(Shape s, Regression r, Lanes *tilts) {
    Lanes *odds = tilts + s.width, *shares = odds + s.bins, *last = shares + s.bins;
    Quarter *cross = (Quarter *)(last + r.predictors);
    memset(shares, 0, s.bins * sizeof(Lanes));
    memset(cross, 0, s.width * r.predictors * sizeof(Quarter));
    r.sums[0] = 0;
    for (Size row = 0; row < s.rows; row += LANES) {
        Size left = s.rows - row, stride = left < LANES ? LANES : r.stride;
        const float *psi = left < LANES ? (float *)last : r.psi + row;
        for (Size j = 0; left < LANES && j < r.predictors; j++)
            load(last[j], r.psi + j * r.stride + row, left);
        for (Size a = 0; a < s.width; a++) {
            Lanes z = {0};
            if (r.shifts) load(z, r.shifts + a * s.rows + row, left);
            for (Size j = 0; j < (a ? r.shared : r.predictors); j++) {
                float slope = r.gamma[a * r.predictors + j];
                EACH z[i] += slope * psi[j * stride + i];
            }
            EACH tilts[a][i] = z[i];
        }
        r.sums[0] += residuals_of(s, r, row, tilts, odds, shares);
        for (Size a = 0; a < s.width; a++) {
            Lanes z;
            EACH z[i] = tilts[a][i];
            store(r.residuals + a * s.rows + row, z, left);
            for (Size j = 0; j < (a ? r.shared : r.predictors); j++) {
                add_folded(cross[a * r.predictors + j], z, psi + j * stride);
                PREFETCH(psi + j * stride + LANES);
                PREFETCH(psi + j * stride + LANES + LANES / 2);
            }
        }
    }
    for (Size k = 0; k < s.bins; k++) r.sums[1 + k] = total(shares[k], LANES);
    for (Size j = 0; j < s.width * r.predictors; j++)
        r.sums[1 + s.bins + j] = total(cross[j], QUARTER);
}

CLONED static void invert_loop(Shape s, const float *weights, const float *uniforms, int64_t *out,
                               Lanes *running) {
    for (Size c = 0; c < s.chains; c++) {
        for (Size row = 0; row < s.rows; row += LANES) {
            Size left = s.rows - row;
            Lanes lanes, sum = {0};
            int32_t below[LANES] = {0};
            for (Size k = 0; k < s.bins; k++) {
                load(lanes, weights + (c * s.bins + k) * s.rows + row, left);
                EACH running[k][i] = sum[i] += lanes[i];
            }
            load(lanes, uniforms + c * s.rows + row, left);
            EACH sum[i] *= lanes[i];
            for (Size k = 0; k + 1 < s.bins; k++) EACH below[i] += running[k][i] <= sum[i];
            for (Size i = 0; i < MIN(left, LANES); i++) out[c * s.rows + row + i] = below[i];
        }
    }
}

/* In double precision, and across the bins, since a chain may have a single row. */
CLONED static void draw_loop(Shape s, const double *scores, const double *levels,
                             const double *tilts, const double *uniforms, int64_t *out,
                             double *__restrict odds) {
    double least = odds_floor;
    for (Size c = 0; c < s.chains; c++) {
        for (Size row = 0; row < s.rows; row++) {
            double top = -1e300, sum = 0;
            int64_t below = 0;
            memcpy(odds, levels + c * s.bins, s.bins * sizeof(double));
            for (Size a = 0; a < s.width; a++) {
                double tilt = tilts[(c * s.width + a) * s.rows + row];
                for (Size k = 0; k < s.bins; k++) odds[k] += scores[a * s.bins + k] * tilt;
            }
            for (Size k = 0; k < s.bins; k++) top = MAX(odds[k], top);
            for (Size k = 0; k < s.bins; k++) odds[k] = exact_exponential(MAX(odds[k] - top, least));
            for (Size k = 0; k < s.bins; k++) odds[k] = sum += odds[k];
            sum *= uniforms[c * s.rows + row];
            for (Size k = 0; k + 1 < s.bins; k++) below += odds[k] <= sum;
            out[c * s.rows + row] = below;
        }
    }
}

/* Columns that are tabulated by a variable's code, and the codes of all rows. */
typedef struct {
    Size chains, variables, columns, rows, known, cells;
    const float *table;
    const int64_t *where, *chosen;
    const uint16_t *codes;
} Coded;

/* Positions are held within the arrays, since they may come from a file. */
INLINE Size variable_of(Coded t, Size column) {
    return WITHIN(t.where[3 * column], 0, t.variables - 1);
}

INLINE const float *table_of(Coded t, Size column) {
    return t.table + WITHIN(t.where[3 * column + 1], 0, t.cells - CODES);
}

INLINE Size length_of(Coded t, Size column) { return WITHIN(t.where[3 * column + 2], 1, CODES); }

static void look_up_loop(Coded t, float *out, uint16_t *own) {
    Size variable = -1, count = t.chains * t.rows;
    for (Size column = 0; column < t.columns; column++) {
        for (Size c = 0; c < t.chains && variable_of(t, column) != variable; c++) {
            const uint16_t *from = t.codes + (variable_of(t, column) * t.chains + c) * t.known;
            for (Size i = 0; i < t.rows; i++) own[c * t.rows + i] = from[t.chosen[i]];
        }
        variable = variable_of(t, column);
        const float *from = table_of(t, column);
        float *to = out + column * count;
        for (Size i = 0; i < count; i++) to[i] = from[own[i]];
    }
}

/* A variable's columns are combined code by code, and then a row needs a single look-up. */
CLONED static int combine(Coded t, Size first, Size end, const float *slopes,
                          float *__restrict by_code) {
    Size length = length_of(t, first);
    int any = 0;
    memset(by_code, 0, length * sizeof(float));
    for (Size column = first; column < end; column++) {
        const float slope = slopes[column], *from = table_of(t, column);
        any |= slope != 0;
        for (Size k = 0; slope != 0 && k < length; k++) by_code[k] += slope * from[k];
    }
    return any;
}

/* ``by_code`` has room for any code. */
static void look_up_product_loop(Coded t, Size width, const float *slopes, float *out,
                                 float *by_code) {
    memset(out, 0, t.chains * width * t.rows * sizeof(float));
    for (Size first = 0, end = 0; first < t.columns; first = end) {
        while (end < t.columns && variable_of(t, end) == variable_of(t, first)) end++;
        for (Size c = 0; c < t.chains; c++) {
            const uint16_t *from = t.codes + (variable_of(t, first) * t.chains + c) * t.known;
            for (Size a = c * width; a < (c + 1) * width; a++) {
                float *__restrict to = out + a * t.rows;
                if (!combine(t, first, end, slopes + a * t.columns, by_code)) continue;
                for (Size i = 0; i < t.rows; i++) to[i] += by_code[from[t.chosen[i]]];
            }
        }
    }
}

/* Of so many equal steps from the lowest value. It never falls as the value rises. */
INLINE Size step_of(double value, double low, double scale, Size steps) {
    double place = (value - low) * scale;
    Size step = (Size)WITHIN(place, 0, (double)steps);
    return WITHIN(step, 0, steps - 1);
}

/* Bisection without branches, for LANES values at once so that their waits for memory overlap.
 * ``firsts`` says where each step starts among the sorted values, which saves most of the rounds. */
static void search_loop(const double *sorted, Size size, const double *values, Size count,
                        int64_t *out, Size steps, Size *firsts) {
    double low = size ? sorted[0] : 0, range = size ? sorted[size - 1] - low : 0;
    double scale = range > 1e-100 && range < 1e100 ? steps / range : 0;
    memset(firsts, 0, (steps + 1) * sizeof(Size));
    for (Size k = 0; steps > 1 && k < size; k++) firsts[1 + step_of(sorted[k], low, scale, steps)]++;
    for (Size k = 1; k < steps; k++) firsts[k] += firsts[k - 1];
    firsts[steps] = size;
    for (Size row = 0; row < count; row += LANES) {
        Size below[LANES], widest = 0;
        double own[LANES];
        EACH {
            own[i] = values[MIN(row + i, count - 1)];
            Size step = step_of(own[i], low, scale, steps);
            below[i] = firsts[step];
            widest = MAX(firsts[step + 1] - below[i], widest);
        }
        EACH below[i] = MIN(below[i], size - widest);
        for (Size span = widest; span > 1; span -= span / 2)
            EACH below[i] += (span / 2) & -(Size)(sorted[below[i] + span / 2 - 1] < own[i]);
        for (Size i = 0; i < MIN(count - row, LANES); i++)
            out[row + i] = below[i] + (widest && sorted[below[i]] < own[i]);
    }
}

/* Nodes are held within the arrays and must rise along a path, since they may come from a file. */
static void descend_loop(Size nodes, Size rows, Size width, const int32_t *feature,
                         const double *threshold, const int32_t *children, const float *x,
                         int64_t *places) {
    for (Size row = 0; row < rows; row++) {
        Size node = -1, next = WITHIN(places[row], 0, nodes - 1);
        while (next > node) {
            node = next;
            int right = x[row * width + WITHIN(feature[node], 0, width - 1)] > threshold[node];
            next = MIN(children[2 * node + right], nodes - 1);
        }
        places[row] = node;
    }
}
