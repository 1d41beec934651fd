/* Sum the entries of a symmetric matrix in a hash table; see `Entries` in sparse.py. */

/* An entry below this share of √(a_ii a_jj) is a zero, as at a right angle, but for rounding. */
#define IS_ROUNDING(entry, first, second) ((entry) / (first) * (entry) <= 1.6e-29 * (second))

/* The table has a power of two of slots. A row's entries lie near `spread` times its index. */
typedef struct
{
  int64_t slots, spread, used;
  Index* places;
  double* values;
} Sums;

static inline void add_entry(Sums* sums, Index a, Index b, double value)
{
  const Index row = a < b ? a : b, column = a < b ? b : a;
  const uint64_t hash = (uint32_t)(column - row) * 0x9E3779B1u;
  int64_t slot = sums->spread * row + (hash * sums->spread >> 32);
  for (int step = 1;; slot += step++)
  {
    Index* place = sums->places + 2 * (slot &= sums->slots - 1);
    if ((place[0] < 0) | ((place[0] == row) & (place[1] == column)))
    {
      sums->used += place[0] < 0;
      place[0] = row, place[1] = column, sums->values[slot] += value;
      return;
    }
  }
}

/* Move the entries to the front of the table. */
static inline void pack_entries(Sums* sums)
{
  int64_t next = 0;
  EACH(slot, sums->slots)
  {
    FOR(side, 2) sums->places[2 * next + side] = sums->places[2 * slot + side];
    sums->values[next] = sums->values[slot];
    next += sums->places[2 * slot] >= 0;
  }
}
