/* Maubach's bisection, with closure on one rank.
 *
 * Ranks know an edge by the names of its ends. An old vertex is named by its global index and a
 * midpoint by a hash of its edge, so naming needs no messages. Two edges are confused only if two
 * neighbours of one vertex get the same 62-bit hash. */

enum { EMPTY = -2, ANNOUNCED = -1, ALWAYS = 1 << 30 };

typedef struct
{
  int64_t low, high;
  int32_t midpoint;
} Split;

static inline uint64_t hash_edge(uint64_t a, uint64_t b)
{
  const uint64_t low = a < b ? a : b, high = a < b ? b : a;
  uint64_t h = (low + 1) * 0x9E3779B97F4A7C15u;
  h = (h ^ h >> 32 ^ high) * 0xBF58476D1CE4E5B9u;
  h = (h ^ h >> 29) * 0x94D049BB133111EBu;
  return h ^ h >> 32;
}

/* The entry of an edge in the hash table, from `place` on; an empty one if it is not split. */
static inline Split* find_split(Split* table, uint64_t mask, uint64_t place, int64_t a, int64_t b,
                                int claim)
{
  const int64_t low = a < b ? a : b, high = a < b ? b : a;
  Split* split = table + (place & mask);
  for (int step = 1; split->midpoint != EMPTY && (split->low != low || split->high != high); ++step)
    split = table + ((place += step) & mask);
  if (claim)
    split->low = low, split->high = high;
  return split;
}

/* An edge that another rank may announce is placed by its names, and others near their ends. */
#define NEARBY(a, b) (2 * D * (uint64_t)LARGER(a, b) + ((a) ^ (b)) % (2 * D))
#define PLACE(a, b) \
  (touched[a] == ALWAYS && touched[b] == ALWAYS ? hash_edge(names[a], names[b]) : NEARBY(a, b))
#define SPLIT(a, b, claim) find_split(table, mask, PLACE(a, b), names[a], names[b], claim)

/* Bisect cell i `pending[i]` times, then every cell that holds a split edge, in place.
 *
 * Up to `diving[i]` bisections go on in the children that hold one of the corners in the bits of
 * their parent's `foci`.
 *
 * `sizes` holds the numbers of cells and of vertices, and is updated. `edges` has the ends of each
 * new vertex; cells may still hold those from `first_open` on. `announced` lists the edges that
 * other ranks have split. `touched` is ALWAYS for shared vertices, and for the rest records the last
 * sweep that split an edge there. Returns 0 if a size has reached its end, after which a further
 * call can go on, and -1 if the memory ran out. */
int64_t bisect_cells(int64_t* sizes, const int64_t* ends, int64_t first_open, int64_t num_announced,
                     const int64_t* announced, int32_t* cells, uint8_t* supports, int8_t* gamma,
                     int8_t* pending, int8_t* diving, const uint8_t* foci, int32_t* parents,
                     int64_t* names, int32_t* touched, int32_t* edges)
{
  uint64_t mask = 15;
  while (mask < (uint64_t)(3 * (ends[1] - first_open + num_announced) / 2))
    mask = 2 * mask + 1;
  Split* table = malloc((mask + 1) * sizeof(Split));
  if (!table)
    return -1;
  EACH(i, (int64_t)mask + 1) table[i].midpoint = EMPTY;
  EACH(e, num_announced)
  {
    const int64_t a = announced[2 * e], b = announced[2 * e + 1];
    find_split(table, mask, hash_edge(a, b), a, b, 1)->midpoint = ANNOUNCED;
  }
  EACH(v, sizes[1]) touched[v] = touched[v] == ALWAYS ? ALWAYS : 0;
  for (int64_t m = first_open; m < sizes[1]; ++m)
  {
    const int32_t a = edges[2 * m], b = edges[2 * m + 1];
    SPLIT(a, b, 1)->midpoint = m;
    touched[a] = LARGER(touched[a], 1), touched[b] = LARGER(touched[b], 1);
  }

  int64_t checked = 0, before = -1;
  for (int sweep = 1; sizes[0] > before; ++sweep, checked = sizes[0])
  {
    before = sizes[0];
    EACH(c, sizes[0])
    {
      int32_t* cell = cells + CORNERS * c;
      /* A cell that passed the last sweep can only hold edges that were split since. */
      for (int since = c < checked ? sweep - 1 : 1;; since = 1)
      {
        int must = pending[c] > 0;
        if (diving[c] > 0)
          FOR(a, CORNERS)
          {
            const uint8_t bits = supports[CORNERS * c + a];
            must |= !(bits & (bits - 1)) && bits & foci[parents[c]];
          }
        FOR(a, CORNERS) if (!must && touched[cell[a]] >= since)
          FOR(b, a) if (!must && touched[cell[b]] >= since)
            must = SPLIT(cell[a], cell[b], 0)->midpoint != EMPTY;
        if (!must)
          break;
        if (sizes[0] == ends[0] || sizes[1] == ends[1])
          return free(table), 0;

        const int g = gamma[c];
        const int32_t a = cell[0], b = cell[g];
        Split* split = SPLIT(a, b, 1);
        if (split->midpoint < 0)
        {
          const int64_t m = split->midpoint = sizes[1]++;
          names[m] = hash_edge(split->low, split->high) >> 2 | (int64_t)1 << 62;
          edges[2 * m] = a, edges[2 * m + 1] = b;
          touched[m] = touched[a] == ALWAYS && touched[b] == ALWAYS ? ALWAYS : 0;
          touched[a] = touched[a] == ALWAYS ? ALWAYS : sweep;
          touched[b] = touched[b] == ALWAYS ? ALWAYS : sweep;
        }
        const int64_t d = sizes[0]++;
        uint8_t* support = supports + CORNERS * c;
        FOR(k, CORNERS)
        {
          cells[CORNERS * d + k] = cell[k + (k < g)];
          supports[CORNERS * d + k] = support[k + (k < g)];
        }
        cell[g] = cells[CORNERS * d + g] = split->midpoint;
        support[g] = supports[CORNERS * d + g] = support[0] | support[g];
        gamma[c] = gamma[d] = g > 1 ? g - 1 : D;
        pending[c] = pending[d] = pending[c] > 0 ? pending[c] - 1 : 0;
        diving[c] = diving[d] = diving[c] > 0 ? diving[c] - 1 : 0;
        parents[d] = parents[c];
      }
    }
  }
  return free(table), 1;
}
