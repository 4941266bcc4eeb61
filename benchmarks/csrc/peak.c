/* The core's peak rate: multiply-adds on its widest vectors, in chains that hide their latency. */
#if defined(__AVX512F__)
#define WIDTH 8
#elif defined(__AVX__)
#define WIDTH 4
#else
#define WIDTH 2
#endif
#define CHAINS 12

typedef double vector __attribute__((vector_size(8 * WIDTH)));

volatile double seed = 0.5;

/* Returns the floating-point operations done in each round. */
int multiply_add(int rounds)
{
    const vector zero = {0}, factor = zero + seed, term = zero + seed;
    vector chain[CHAINS];
    _Pragma("GCC unroll 12") for (int i = 0; i < CHAINS; i++) chain[i] = zero + seed * i;
    for (int round = 0; round < rounds; round++) {
        _Pragma("GCC unroll 12") for (int i = 0; i < CHAINS; i++) chain[i] = chain[i] * factor + term;
    }
    _Pragma("GCC unroll 12") for (int i = 1; i < CHAINS; i++) chain[0] += chain[i];
    for (int i = 0; i < WIDTH; i++) seed = 0.5 * chain[0][i] / CHAINS;
    return 2 * WIDTH * CHAINS;
}
