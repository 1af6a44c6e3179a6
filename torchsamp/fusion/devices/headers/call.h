// What the kernels of all devices have in common. It follows the header that defines `Slot`.

// A kernel's one argument, which backends.py packs as 64-bit words. Tensors are stored with the replicas last.
struct Call {
    long long replicas, steps;
    const real* shared;
    const int* table;
    void* memory;
    void* tensors[TENSORS];  // the inputs, and then the outputs
};

// These are printed after the headers.
INLINE void step(Slot* memory, const real* __restrict shared, const int* __restrict table);
INLINE void load_all(Slot* memory, const Call& call, long long replica);
INLINE void store_all(Slot* memory, const Call& call, long long replica);

// A rolled step's table counts memory in eighths of a slot, and holds a real constant as its bits.
#define SLOT(eighths) (*(Slot*)((char*)memory + (unsigned long long)(unsigned)(eighths) * (sizeof(Slot) / 8)))
INLINE real real_at(const int* words) {
    real value;
    memcpy(&value, words, sizeof value);
    return value;
}
