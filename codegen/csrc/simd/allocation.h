/* Where workspaces come from: the heap, or in a controller a block that its caller owns. */
#ifndef OPTIHOLD_ALLOCATION_H
#define OPTIHOLD_ALLOCATION_H

#include "lanes.h"

#define ALIGNMENT (LANES > 1 ? 64 : 8) /* a cache line, where there are vectors to load */

/* What is left of a block. The heap needs none. */
typedef struct {
    char *next, *end;
} memory_pool;

#if OH_EMBEDDED

/* Aligned zeros from the front of the pool, or NULL. */
OUTLINE void *zeroed_new(memory_pool *pool, size_t bytes)
{
    const size_t padding = -(uintptr_t)pool->next % ALIGNMENT;
    if (padding + bytes > (size_t)(pool->end - pool->next)) return NULL;
    pool->next += padding + bytes;
    return memset(pool->next - bytes, 0, bytes);
}

INLINE void *aligned_new(memory_pool *pool, size_t bytes) { return zeroed_new(pool, bytes); }
INLINE void aligned_free(void *start) {}

/* Memory from the back of the pool, as it is, or NULL. Its place does not depend on where the block
 * lies, so a copy of the block still has what was kept there. */
OUTLINE void *kept_memory(memory_pool *pool, size_t bytes)
{
    bytes = ROUND_UP(bytes, 8);
    return bytes > (size_t)(pool->end - pool->next) ? NULL : (pool->end -= bytes);
}

#else

#include <stdlib.h>

/* Aligned memory in plain C99: the block's own address sits just before it. */
OUTLINE void *aligned_new(memory_pool *pool, size_t bytes)
{
    char *block = malloc(bytes + ALIGNMENT + sizeof block);
    if (!block) return NULL;
    char *start = block + sizeof block;
    start += -(uintptr_t)start % ALIGNMENT;
    memcpy(start - sizeof block, &block, sizeof block);
    return start;
}

OUTLINE void *zeroed_new(memory_pool *pool, size_t bytes)
{
    void *start = aligned_new(pool, bytes);
    return start ? memset(start, 0, bytes) : NULL;
}

OUTLINE void aligned_free(void *start)
{
    char *block;
    if (!start) return;
    memcpy(&block, (char *)start - sizeof block, sizeof block);
    free(block);
}

#endif

#endif
