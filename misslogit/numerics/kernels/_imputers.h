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
/* A copy by memcpy has narrower moves than the loads that follow it, which then stall. */
#pragma GCC optimize("no-tree-loop-distribute-patterns")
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
#define STRIP 256 /* rows, whose values stay in the cache */

/* Were these constants, a compiler would make slow branches of the comparisons with them. */
static volatile float link_limit = 30, odds_floor = -50;

typedef Py_ssize_t Size;
typedef float Lanes[LANES];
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

/* Adds one bin's shapes times the rows' columns. A category's shapes are nearly all zero. */
INLINE void add_product(float *sum, const float *shapes, Lanes *columns, Size width) {
    for (Size a = 0; a < width; a++) {
        float shape = shapes[a];
        if (shape != 0) EACH sum[i] += shape * columns[a][i];
    }
}

/* By halves, since one long sum would wait for each of its terms. It writes over the values. */
INLINE double total(float *values, int count) {
    for (int half = count / 2; half >= 2; half /= 2)
        for (int i = 0; i < half; i++) values[i] += values[half + i];
    return (double)values[0] + values[1];
}

/* Of a finite number in half precision. The product moves the exponent's bias from 15 to 127. */
INLINE float widened(uint16_t half) {
    uint32_t bits = (uint32_t)(half & 0x8000) << 16 | (uint32_t)(half & 0x7fff) << 13;
    float value;
    memcpy(&value, &bits, sizeof value);
    return value * 0x1p112f;
}

/* Four columns at a time, so that a row's position is read once for all of them. */
CLONED static void gather_loop(Size count, Size known, Size rows, int halves, const void *matrix,
                               const int64_t *columns, const int64_t *chosen, float *out) {
    int consecutive = 1;
    for (Size i = 1; halves && i < rows; i++) consecutive &= chosen[i] == chosen[i - 1] + 1;
    for (Size j = 0; j < count; j += 4) {
        Size from[4];
        float *to[4];
        for (int k = 0; k < 4; k++) {
            Size place = MIN(j + k, count - 1);
            from[k] = columns[place] * known, to[k] = out + place * rows;
        }
        for (Size i = 0; !halves && i < rows; i++) {
            const float *row = (const float *)matrix + chosen[i];
            for (int k = 0; k < 4; k++) to[k][i] = row[from[k]];
        }
        for (Size first = 0; halves && first < rows; first += STRIP) {
            Size length = MIN(rows - first, STRIP);
            const uint16_t *start = matrix;
            uint16_t strips[4][STRIP];
            for (Size i = 0; !consecutive && i < length; i++) {
                const uint16_t *row = start + chosen[first + i];
                for (int k = 0; k < 4; k++) strips[k][i] = row[from[k]];
            }
            for (int k = 0; k < 4; k++) {
                const uint16_t *own = consecutive ? start + from[k] + chosen[first] : strips[k];
                for (Size i = 0; i < length; i++) to[k][first + i] = widened(own[i]);
            }
        }
    }
}

/* As in imputers.py. ``by_coefs`` gets the derivatives. */
typedef struct {
    Size functions, columns;
    const float *coefs, *matrix;
    const uint8_t *free;
    double *by_coefs;
} Linear;

/* The arguments of bin_odds. Without an outcome there are -1 own columns. */
typedef struct {
    Size bins, width, rows, own, sets;
    const float *shapes, *base, *table, *now, *eta;
    Linear parts[3];
} Binned;

#define PAGE 1024 /* rows, whose columns stay in the cache from their sums to their derivatives */
#define FUNCTIONS(b) ((b).width + (b).own + 1)

/* The next four free columns of one function, from the j-th on. Returns how many there are, and the
 * last stands in for any that lack. */
INLINE int next_four(Linear t, Size a, Size *j, Size *places) {
    int count = 0;
    for (; *j < t.columns && count < 4; ++*j)
        if (t.free[a * t.columns + *j]) places[count++] = *j;
    for (int k = count; k && k < 4; k++) places[k] = places[count - 1];
    return count;
}

/* Every function of the parts, for a page of rows. */
INLINE void combine(Binned b, Size first, float *page) {
    Size length = MIN(b.rows - first, PAGE);
    memset(page, 0, FUNCTIONS(b) * PAGE * sizeof(float));
    for (int part = 0; part < COUNT(b.parts); part++) {
        Linear t = b.parts[part];
        for (Size a = 0; a < t.functions; a++, page += PAGE) {
            for (Size j = 0, places[4], count; (count = next_four(t, a, &j, places));) {
                float c[4], *__restrict sum = page;
                const float *x[4];
                for (int k = 0; k < 4; k++) {
                    c[k] = k < count ? t.coefs[a * t.columns + places[k]] : 0;
                    x[k] = t.matrix + places[k] * b.rows + first;
                }
                for (Size i = 0; i < length; i++)
                    sum[i] += (c[0] * x[0][i] + c[1] * x[1][i]) + (c[2] * x[2][i] + c[3] * x[3][i]);
            }
        }
    }
}

/* Adds the derivatives in the coefs, from a page of those in the functions. */
INLINE void cross(Binned b, Size first, const float *page) {
    Size length = MIN(b.rows - first, PAGE);
    for (int part = 0; part < COUNT(b.parts); part++) {
        Linear t = b.parts[part];
        for (Size a = 0; a < t.functions; a++, page += PAGE) {
            for (Size j = 0, places[4], count; (count = next_four(t, a, &j, places));) {
                float sums[4][2 * QUARTER] = {{0}};
                const float *x[4];
                for (int k = 0; k < 4; k++) x[k] = t.matrix + places[k] * b.rows + first;
                Size row = 0;
                for (; row + 2 * QUARTER <= length; row += 2 * QUARTER) {
                    ROLLED for (int i = 0; i < 2 * QUARTER; i++) {
                        sums[0][i] += page[row + i] * x[0][row + i];
                        sums[1][i] += page[row + i] * x[1][row + i];
                        sums[2][i] += page[row + i] * x[2][row + i];
                        sums[3][i] += page[row + i] * x[3][row + i];
                    }
                }
                for (int k = 0; k < count; k++) {
                    for (Size i = row; i < length; i++) sums[k][0] += page[i] * x[k][i];
                    t.by_coefs[a * t.columns + places[k]] += total(sums[k], 2 * QUARTER);
                }
            }
        }
    }
}

/* What is known of LANES rows. */
typedef struct {
    Lanes *slopes, *now, *eta, *tilt, *odds, *residuals, *chances, *rest;
    float *page; /* the functions of the rows around them, and then the derivatives in those */
} Room;

#define ROOM(b) ((b).width + 3 * (b).own + 5 + 4 * (b).bins + FUNCTIONS(b) * PAGE / LANES + 1)

INLINE Room room_for(Binned b, Lanes *lanes) {
    lanes = (Lanes *)((char *)lanes + -(uintptr_t)lanes % 64); /* so no load spans two cache lines */
    Lanes *now = lanes + b.width, *eta = now + b.own + 1, *tilt = eta + b.own + 1;
    Lanes *odds = tilt + b.own + 1;
    Size k = b.bins;
    return (Room){lanes, now, eta, tilt, odds, odds + k, odds + 2 * k, odds + 3 * k, odds[4 * k]};
}

INLINE void load_own(float *lanes, Binned b, Size column, Size bin, Size set) {
    load(lanes, b.table + (column * b.bins + bin) * b.sets + set, b.sets - set);
}

/* The odds of each bin, and each row's largest exponent, by which they were divided. */
INLINE void odds_of(Binned b, Room r, Size row, float *top) {
    Size left = b.rows - row;
    float limit = link_limit, least = odds_floor;
    Size set = row % b.sets;
    Lanes eta = {0}, tilt = {0}; /* where the own columns are zero */
    if (row % PAGE == 0) combine(b, row, r.page);
    const float *functions = r.page + row % PAGE;
    for (Size a = 0; a < b.width; a++) EACH r.slopes[a][i] = functions[a * PAGE + i];
    for (Size a = 0; a <= b.own; a++) {
        load(r.eta[a], b.eta + a * b.rows + row, left);
        EACH r.tilt[a][i] = functions[(b.width + a) * PAGE + i];
        if (a) load(r.now[a], b.now + (a - 1) * b.rows + row, left);
        else EACH r.now[a][i] = -1;
        EACH eta[i] -= r.eta[a][i] * r.now[a][i];
        EACH tilt[i] -= r.tilt[a][i] * r.now[a][i];
    }
    EACH top[i] = -3e38f;
    for (Size k = 0; k < b.bins; k++) {
        Lanes logit, z, t, own;
        EACH logit[i] = b.base[k];
        add_product(logit, b.shapes + k * b.width, r.slopes, b.width);
        if (b.own >= 0) {
            EACH z[i] = eta[i];
            EACH t[i] = tilt[i];
            for (Size a = 1; a <= b.own; a++) {
                load_own(own, b, a - 1, k, set);
                EACH z[i] += r.eta[a][i] * own[i];
                EACH t[i] += r.tilt[a][i] * own[i];
            }
            EACH z[i] = 1 / (1 + exponential(WITHIN(-z[i], -limit, limit)));
            EACH logit[i] += (1 - z[i]) * t[i];
            EACH r.chances[k][i] = z[i];
        }
        EACH top[i] = MAX(logit[i], top[i]);
        EACH r.odds[k][i] = logit[i];
    }
    for (Size k = 0; k < b.bins; k++) {
        Lanes z;
        EACH z[i] = exponential(MAX(r.odds[k][i] - top[i], least));
        if (b.own >= 0) EACH z[i] *= r.chances[k][i];
        EACH r.odds[k][i] = z[i];
    }
}

CLONED static void odds_loop(Binned b, float *out, Lanes *lanes) {
    Room r = room_for(b, lanes);
    for (Size row = 0; row < b.rows; row += LANES) {
        Lanes top;
        odds_of(b, r, row, top);
        for (Size k = 0; k < b.bins; k++) store(out + k * b.rows + row, r.odds[k], b.rows - row);
    }
}

/* The derivatives in the tilt, from odds that are weighted chances by now. Returns its deviance. */
INLINE double tilt_derivatives(Binned b, Room r, Size row, const float *weights) {
    Lanes real, expected = {0}, own;
    Size set = row % b.sets;
    float limit = link_limit, *out = r.page + b.width * PAGE + row % PAGE;
    EACH real[i] = weights[i] * (1 - 1 / (1 + exponential(WITHIN(-r.eta[0][i], -limit, limit))));
    for (Size k = 0; k < b.bins; k++) {
        EACH r.residuals[k][i] = r.odds[k][i] * (1 - r.chances[k][i]);
        EACH expected[i] += r.residuals[k][i];
    }
    for (Size a = 1; a <= b.own; a++) {
        Lanes moment;
        EACH moment[i] = -expected[i] * r.now[a][i];
        for (Size k = 0; k < b.bins; k++) {
            load_own(own, b, a - 1, k, set);
            EACH moment[i] += r.residuals[k][i] * own[i];
        }
        store(out + a * PAGE, moment, LANES);
    }
    EACH expected[i] -= real[i];
    store(out, expected, LANES);
    EACH real[i] *= r.tilt[0][i];
    return -total(real, LANES);
}

/* ``sums`` gets the deviance, and then its derivatives in the base. The parts' start at zero. */
CLONED static void deviance_loop(Binned b, const uint8_t *bins, const float *all_weights,
                                 double *sums, Lanes *lanes) {
    Room r = room_for(b, lanes);
    memset(r.rest, 0, b.bins * sizeof(Lanes));
    sums[0] = 0;
    for (Size row = 0; row < b.rows; row += LANES) {
        Size left = b.rows - row;
        Lanes top, weights, seen = {0}, sum = {0}, logs;
        odds_of(b, r, row, top);
        load(weights, all_weights + row, left);
        for (Size i = 0; i < MIN(left, LANES); i++) seen[i] = bins[row + i];
        for (Size k = 0; k < b.bins; k++) EACH sum[i] += r.odds[k][i];
        EACH logs[i] = weights[i] * (logarithm(sum[i]) + top[i]);
        EACH sum[i] = weights[i] / sum[i];
        for (Size k = 0; k < b.bins; k++) EACH r.odds[k][i] *= sum[i];
        if (b.own >= 0) sums[0] += tilt_derivatives(b, r, row, weights);
        for (Size k = 0; k < b.bins; k++) {
            Lanes real;
            EACH real[i] = seen[i] == (float)k ? weights[i] : 0;
            EACH logs[i] -= real[i] * b.base[k];
            EACH r.residuals[k][i] = real[i];
            EACH r.rest[k][i] += r.odds[k][i] - real[i];
        }
        for (Size a = 0; a < b.width; a++) {
            Lanes expected = {0}, real = {0};
            for (Size k = 0; k < b.bins; k++) {
                float shape = b.shapes[k * b.width + a];
                if (shape == 0) continue;
                EACH expected[i] += shape * r.odds[k][i];
                EACH real[i] += shape * r.residuals[k][i];
            }
            EACH logs[i] -= real[i] * r.slopes[a][i];
            EACH expected[i] -= real[i];
            store(r.page + a * PAGE + row % PAGE, expected, LANES);
        }
        sums[0] += total(logs, LANES);
        if (left <= LANES || (row + LANES) % PAGE == 0) cross(b, row - row % PAGE, r.page);
    }
    for (Size k = 0; k < b.bins; k++) sums[1 + k] = total(r.rest[k], LANES);
}

/* In double precision, and across the bins, since a chain may have a single row. */
CLONED static void draw_loop(Shape s, const double *shapes, const double *base,
                             const double *slopes, const double *uniforms, int64_t *out,
                             double *__restrict odds) {
    double least = odds_floor;
    for (Size c = 0; c < s.chains; c++) {
        for (Size row = 0; row < s.rows; row++) {
            double top = -1e300, sum = 0;
            int64_t below = 0;
            memcpy(odds, base + c * s.bins, s.bins * sizeof(double));
            for (Size a = 0; a < s.width; a++) {
                double slope = slopes[(c * s.width + a) * s.rows + row];
                for (Size k = 0; k < s.bins; k++) odds[k] += shapes[a * s.bins + k] * slope;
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
