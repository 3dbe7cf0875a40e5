/* The inner loops of cholesky.py and design.py, for a CPU in float64. See native.py.
 *
 * Each kernel gives what its twin in JAX gives. Indices come from a plan, and are trusted to be in
 * bounds. The factorisation is left-looking: Davis, Direct Methods for Sparse Linear Systems (2006).
 */

#include <math.h>
#include <string.h>

#include "xla/ffi/api/c_api.h"

typedef XLA_FFI_Buffer *Array;

#define INLINE static inline __attribute__((always_inline))
#define FOR(n, start, stop) for (int64_t n = (start), end = (stop); n < end; n++)
#define FEW(n, count) _Pragma("GCC unroll 4") for (int n = 0; n < count; n++)

/* A routine from the arrays `in` to the arrays `out`. XLA first calls it to ask for its version. */
#define KERNEL(name)                                                                            \
    static void name(const Array *in, const Array *out);                                        \
    XLA_FFI_Error *jdse_native_##name(XLA_FFI_CallFrame *call) {                                \
        XLA_FFI_Metadata_Extension *question = (void *)call->extension_start;                   \
        if (question && question->extension_base.type == XLA_FFI_Extension_Metadata)            \
            question->metadata->api_version =                                                   \
                (XLA_FFI_Api_Version){XLA_FFI_Api_Version_STRUCT_SIZE, NULL, XLA_FFI_API_MAJOR, \
                                      XLA_FFI_API_MINOR};                                       \
        else                                                                                    \
            name((const Array *)call->args.args, (const Array *)call->rets.rets);               \
        return NULL;                                                                            \
    }                                                                                           \
    static void name(const Array *in, const Array *out)

/* A loop over k columns is far quicker if the compiler knows k. */
#define WITH_KNOWN(k, routine, ...) \
    (k == 1 ? routine(__VA_ARGS__, 1) : k == 8 ? routine(__VA_ARGS__, 8) : routine(__VA_ARGS__, k))

static void *zeroed(Array array) {
    size_t bytes = sizeof(double);
    FOR(axis, 0, array->rank) bytes *= array->dims[axis];
    return memset(array->data, 0, bytes);
}

/* ---- Blocks. Each row is a vector register, of a width that every processor has. ---- */

typedef double Row __attribute__((vector_size(16), aligned(8)));
typedef struct { Row a, b; } Block;

INLINE Block transposed(Block m) { return (Block){{m.a[0], m.b[0]}, {m.a[1], m.b[1]}}; }

INLINE Block times(Block l, Block r) {
    return (Block){l.a[0] * r.a + l.a[1] * r.b, l.b[0] * r.a + l.b[1] * r.b};
}

INLINE void add(Block *sum, double share, Block m) { sum->a += share * m.a, sum->b += share * m.b; }

INLINE void add_times(Block *sum, double sign, Block l, Block r) {
    *sum = (Block){sum->a + sign * l.a[0] * r.a + sign * l.a[1] * r.b,
                   sum->b + sign * l.b[0] * r.a + sign * l.b[1] * r.b};
}

INLINE double inverse_sqrt(double pivot, double least) {
    pivot = pivot < least ? least : pivot;
    return pivot == 0 ? 0 : 1 / sqrt(pivot);
}

INLINE Block inverse_root(Block m, const double *least) {
    double first = inverse_sqrt(m.a[0], least[0]), below = m.b[0] * first;
    double second = inverse_sqrt(m.b[1] - below * below, least[1]);
    return (Block){{first, 0}, {-below * first * second, second}};
}

/* y += sign × A x. A is rows × columns with the strides down and across, and x has k columns. */
INLINE void add_product(double *restrict y, double sign, const void *matrix,
                        const double *restrict x, int rows, int columns, int down, int across,
                        int64_t k) {
    const double *a = matrix;
    FOR(i, 0, rows) FOR(c, 0, k) {
        double sum = a[i * down] * x[c];
        if (columns == 2) sum += a[i * down + across] * x[k + c];
        y[i * k + c] += sign * sum;
    }
}

/* ---- cholesky.py. A kernel works in place on its first array. The next three are the plan's. ---- */

typedef struct { int32_t diagonal, stop, first_source, last_source, is_top; } Column;
typedef struct { int32_t slot, stop, alike; } Source;

#define UNPACK_PLAN                                  \
    const int32_t *row = in[1]->data;                \
    const Column *columns = in[2]->data;             \
    const Source *sources = in[3]->data;             \
    const int64_t count = in[2]->dims[0]

INLINE int is_sparse(Column k) { return k.diagonal && !k.is_top; }

/* Sources from one supernode have the same rows, so a few at a time share each look-up of a row. */
#define FOR_SOURCES(k, routine, ...)                                             \
    for (const Source *kj = sources + k.first_source; kj < sources + k.last_source;) \
        kj += kj->alike >= 4   ? routine(kj, row, slot_of, __VA_ARGS__, 4)       \
              : kj->alike >= 2 ? routine(kj, row, slot_of, __VA_ARGS__, 2)       \
                               : routine(kj, row, slot_of, __VA_ARGS__, 1)

/* A_ik -= Σ L_ij L_kjᵀ, over the columns j of so many sources. */
INLINE int update(const Source *kj, const int32_t *row, const int32_t *slot_of, Block *matrix,
                  int count) {
    Block right[4], *left[4];
    FEW(j, count) left[j] = matrix + kj[j].slot, right[j] = transposed(*left[j]);
    row += kj->slot;
    FOR(i, 0, kj->stop - kj->slot) {
        Block sum = times(left[0][i], right[0]);
        FEW(j, count - 1) add_times(&sum, 1, left[j + 1][i], right[j + 1]);
        add(matrix + slot_of[row[i]], -1, sum);
    }
    return count;
}

/* Z_ij -= Z_ik M_kj, and Z_kj -= Σ Z_ikᵀ M_ij, for the columns j of so many sources. */
INLINE int pass_down(const Source *kj, const int32_t *row, const int32_t *slot_of, Block *inverse,
                     const Block *lower, int count) {
    Block sum[4], *changed[4];
    const Block *left[4];
    row += kj->slot;
    FEW(j, count) {
        changed[j] = inverse + kj[j].slot, left[j] = lower + kj[j].slot;
        sum[j] = times(inverse[slot_of[row[0]]], *left[j]);
    }
    FOR(i, 1, kj->stop - kj->slot) {
        Block known = inverse[slot_of[row[i]]];
        FEW(j, count) {
            add_times(sum + j, 1, transposed(known), left[j][i]);
            add_times(changed[j] + i, -1, known, *left[j]);
        }
    }
    FEW(j, count) add(changed[j], -1, sum[j]);
    return count;
}

KERNEL(eliminate) {
    UNPACK_PLAN;
    Block *matrix = out[0]->data;
    int32_t *slot_of = out[1]->data;
    const double *lift = in[4]->data;
    FOR(n, 0, count) {
        Column k = columns[n];
        FOR(ik, k.diagonal, k.stop) slot_of[row[ik]] = ik;
        FOR_SOURCES(k, update, matrix);
        if (!is_sparse(k)) continue;
        Block root = inverse_root(matrix[k.diagonal], lift + 2 * row[k.diagonal]);
        matrix[k.diagonal] = root;
        FOR(ik, k.diagonal + 1, k.stop) matrix[ik] = times(matrix[ik], transposed(root));
    }
    FOR(n, 0, count) {
        Column k = columns[n];
        if (!is_sparse(k)) continue;
        Block root = matrix[k.diagonal];
        FOR(ik, k.diagonal + 1, k.stop) matrix[ik] = times(matrix[ik], root);
    }
}

KERNEL(descend) {
    UNPACK_PLAN;
    Block *inverse = out[0]->data;
    int32_t *slot_of = out[1]->data;
    const Block *lower = in[4]->data;
    FOR(n, 0, count) {
        Column k = columns[count - 1 - n];
        if (is_sparse(k)) {
            Block root = lower[k.diagonal], own = times(transposed(root), root);
            FOR(ik, k.diagonal + 1, k.stop) add(&own, -1, times(transposed(inverse[ik]), lower[ik]));
            add(inverse + k.diagonal, 0.5, own);
            add(inverse + k.diagonal, 0.5, transposed(own));
        }
        FOR(ik, k.diagonal, k.stop) slot_of[row[ik]] = ik;
        FOR_SOURCES(k, pass_down, inverse, lower);
    }
}

INLINE void forward_by(const Array *in, double *x, int64_t width) {
    UNPACK_PLAN;
    const Block *lower = in[4]->data;
    FOR(n, 0, count) {
        Column k = columns[n];
        if (!is_sparse(k)) continue;
        double *place = x + 2 * width * row[k.diagonal], own[2 * width];
        memcpy(own, place, sizeof own);
        FOR(ik, k.diagonal + 1, k.stop)
            add_product(x + 2 * width * row[ik], -1, lower + ik, own, 2, 2, 2, 1, width);
        double half[2 * width];
        FOR(c, 0, 2 * width) half[c] = place[c] = 0;
        add_product(half, 1, lower + k.diagonal, own, 2, 2, 2, 1, width);
        add_product(place, 1, lower + k.diagonal, half, 2, 2, 1, 2, width);
    }
}

INLINE void backward_by(const Array *in, double *x, int64_t width) {
    UNPACK_PLAN;
    const Block *lower = in[4]->data;
    FOR(n, 0, count) {
        Column k = columns[count - 1 - n];
        if (!is_sparse(k)) continue;
        double *place = x + 2 * width * row[k.diagonal], own[2 * width];
        memcpy(own, place, sizeof own);
        FOR(ik, k.diagonal + 1, k.stop)
            add_product(own, -1, lower + ik, x + 2 * width * row[ik], 2, 2, 1, 2, width);
        memcpy(place, own, sizeof own);
    }
}

/* D⁻¹ M⁻¹ x, but for the top's block of D. Then M⁻ᵀ x. */
KERNEL(forward) { WITH_KNOWN(out[0]->dims[2], forward_by, in, out[0]->data); }
KERNEL(backward) { WITH_KNOWN(out[0]->dims[2], backward_by, in, out[0]->data); }

/* ---- design.py ---- */

INLINE void add_products(const Array *in, double *y, int rows, int columns, int down, int across,
                         int64_t k) {
    const double *blocks = in[0]->data, *x = in[1]->data;
    const int32_t *to = in[2]->data, *from = in[3]->data;
    FOR(n, 0, in[0]->dims[0])
        add_product(y + rows * k * to[n], 1, blocks + rows * columns * n, x + columns * k * from[n],
                    rows, columns, down, across, k);
}

KERNEL(product) {
    double *y = zeroed(out[0]);
    if (in[0]->dims[1] == 2) WITH_KNOWN(out[0]->dims[2], add_products, in, y, 2, 2, 2, 1);
    else WITH_KNOWN(out[0]->dims[2], add_products, in, y, 1, 2, 2, 1);
}

KERNEL(transposed_product) {
    double *y = zeroed(out[0]);
    if (in[0]->dims[1] == 2) WITH_KNOWN(out[0]->dims[2], add_products, in, y, 2, 2, 1, 2);
    else WITH_KNOWN(out[0]->dims[2], add_products, in, y, 2, 1, 1, 2);
}

KERNEL(gain) {
    Block *matrix = zeroed(out[0]);
    const Block *terms = in[0]->data, *weights = in[1]->data;
    int64_t pairs = in[3]->dims[1];
    const int32_t *row = in[2]->data, *first = in[3]->data, *second = first + pairs;
    const int32_t *slot = second + pairs;
    FOR(n, 0, pairs) {
        Block weighted = times(weights[row[second[n]]], terms[second[n]]);
        add(matrix + slot[n], 1, times(transposed(terms[first[n]]), weighted));
    }
}

KERNEL(half_covariances) {
    Block *half = zeroed(out[0]);
    const Block *terms = in[0]->data, *inverse = in[1]->data;
    int64_t pairs = in[3]->dims[1];
    const int32_t *row = in[2]->data, *first = in[3]->data, *second = first + pairs;
    const int32_t *slot = second + pairs;
    FOR(n, 0, pairs) {
        Block inner = times(inverse[slot[n]], transposed(terms[second[n]]));
        add(half + row[first[n]], first[n] == second[n] ? 0.5 : 1, times(terms[first[n]], inner));
    }
}
