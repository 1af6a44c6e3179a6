// What the kernels of all devices have in common. It follows the device's own, which defines `Slot` and its threads.

// A kernel's one argument, which backends.py packs as 64-bit words. Tensors are stored with the replicas last.
struct Call {
    long long replicas, steps;
    const real* shared;
    const int* table;
    void* memory;
    void* tensors[TENSORS];  // the inputs, and then the outputs
};

// These are printed after the headers.
#define PARAMETERS Slot* UNALIASED memory, const real* __restrict shared, const int* __restrict table
INLINE void step(PARAMETERS, int vectors);
INLINE void load_all(Slot* memory, const Call& call, long long replica);
INLINE void store_all(Slot* memory, const Call& call, long long replica);

// A loop's table holds a constant as its bits.
template <class Number> INLINE Number word_at(const int* words) {
    union { int words[sizeof(Number) / 4]; Number value; } bits;
    for (int word = 0; word < sizeof(Number) / 4; word++) bits.words[word] = words[word];
    return bits.value;
}

template <class Value> INLINE void fill(Value Slot::*kind, Slot* slots, int count, Value value) {
    NO_UNROLL for (Index slot = THREAD; slot < count; slot += TEAM) slots[slot].*kind = value;
}
