// Takes vectors of replicas through a step: its products, its pieces, its loads and its stores. It follows lanes.h.

// y = matrix x, eight rows at a time so that the sums stay in registers.
template <int ROWS, int COLUMNS, int DOWN, int ACROSS, int FIRST = 0>
static __attribute__((noinline)) void product(const real* matrix, const vf* x, vf* y) {
    constexpr int COUNT = ROWS - FIRST < 12 ? ROWS - FIRST : 8;
    vf sum[COUNT] = {};
    for (int column = 0; column < COLUMNS; column++)
        _Pragma("GCC unroll 12") for (int row = 0; row < COUNT; row++)
            sum[row] = v_fma(F(matrix[(FIRST + row) * DOWN + column * ACROSS]), x[column], sum[row]);
    _Pragma("GCC unroll 12") for (int row = 0; row < COUNT; row++) y[FIRST + row] = sum[row];
    if constexpr (FIRST + COUNT < ROWS) product<ROWS, COLUMNS, DOWN, ACROSS, FIRST + COUNT>(matrix, x, y);
}

// A piece of a long step takes its operands from a table, and returns where they end.
typedef const int32_t* (*Piece)(const int32_t*, const Slot*, Slot*, const real*, Slot*);
INLINE void play(const Piece* pieces, const int32_t* at, const int32_t* end, const Slot* in, Slot* out,
                 const real* shared, Slot* kept) {
    while (at < end) at = pieces[*at](at + 1, in, out, shared, kept);
}

// A tensor stored as (width, replicas), of the kind 'f', 'i' or 'b'.
struct Leaf { char kind; int width; };

// One vector's worth of a row. Lanes past the last replica repeat it when loading, and are not stored.
template <bool LOAD, class Vector, class Number> INLINE void move(Vector& lanes, Number* row, int count) {
    if (count == LANES) LOAD ? memcpy(&lanes, row, sizeof lanes) : memcpy(row, &lanes, sizeof lanes);
    else if (LOAD) EACH lanes[l] = row[l < count ? l : count - 1];
    else for (int l = 0; l < count; l++) row[l] = lanes[l];
}

template <bool LOAD> static void transfer(Slot* slot, const Leaf* leaf, void** data, int64_t first, int64_t replicas) {
    int count = replicas - first < LANES ? replicas - first : LANES;
    for (; leaf->kind; leaf++, data++)
        for (int64_t at = first; at < leaf->width * replicas; at += replicas, slot++) {
            if (leaf->kind == 'f') move<LOAD>(slot->f, (real*)*data + at, count);
            else if (leaf->kind == 'i') move<LOAD>(slot->i, (int32_t*)*data + at, count);
            else if (LOAD) EACH slot->b[l] = -(word)((bool*)*data)[at + (l < count ? l : count - 1)];
            else for (int l = 0; l < count; l++) ((bool*)*data)[at + l] = slot->b[l];
        }
}

// Take one vector of replicas through all its steps while it is in the cache, then the next vector.
// A step's outputs replace the leading inputs of the next.
template <int SLOTS, void STEP(const Slot* __restrict, Slot* __restrict, const real* __restrict)>
static void advance(const Leaf* in, const Leaf* out, void** inputs, void** outputs, const real* shared,
                    int64_t replicas, int64_t steps, int threads) {
#pragma omp parallel for num_threads(threads) schedule(dynamic, 2) if (replicas > 2 * LANES)
    for (int64_t first = 0; first < replicas; first += LANES) {
        Slot slots[2][SLOTS];
        transfer<true>(slots[0], in, inputs, first, replicas);
        if (steps > 1) memcpy(slots[1], slots[0], sizeof slots[0]);
        for (int64_t n = 0; n < steps; n++) STEP(slots[n & 1], slots[~n & 1], shared);
        transfer<false>(slots[steps & 1], out, outputs, first, replicas);
    }
}
