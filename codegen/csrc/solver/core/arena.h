/* Laying arrays of nodes out in memory that the caller owns.
 *
 * Each part of the solver has a function `..._lay_out`. Run on an arena without memory, it only
 * adds up the bytes. Run on one with memory, it places the part's arrays, and carries over the
 * first `kept_nodes` of any that it had before.
 */
#ifndef OPTIHOLD_ARENA_H
#define OPTIHOLD_ARENA_H

#include "allocation.h"

typedef struct {
    char *memory; /* zeroed, and aligned to ALIGNMENT */
    size_t bytes; /* taken so far */
    int nodes, kept_nodes;
} arena;

RARE void *arena_take(arena *from, void *old, size_t bytes_a_node)
{
    const size_t offset = from->bytes;
    from->bytes += ROUND_UP(bytes_a_node * (size_t)from->nodes, ALIGNMENT);
    if (!from->memory) return old;
    if (old) memcpy(from->memory + offset, old, bytes_a_node * (size_t)from->kept_nodes);
    return from->memory + offset;
}

/* The same for an array that does not grow with the horizon. */
RARE void *arena_take_once(arena *from, void *old, size_t bytes)
{
    arena single = {from->memory, from->bytes, 1, 1};
    void *taken = arena_take(&single, old, bytes);
    from->bytes = single.bytes;
    return taken;
}

#define TAKE_NODES(from, array) ((array) = arena_take(from, array, sizeof *(array)))

#endif
