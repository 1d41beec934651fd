/* Plaza and Carey's refinement: split the marked edges of a cell, the longest first. */

typedef struct
{
  const int32_t* nodes; /* two for each edge */
  const int64_t* sizes;    /* rounded lengths */
  const double* x;
} Edges;

/* A strict order that all ranks agree on: by length, then by midpoint. */
static inline int is_longer(Edges edges, int64_t e, int64_t f)
{
  if (edges.sizes[e] != edges.sizes[f])
    return edges.sizes[e] > edges.sizes[f];
  const int32_t *a = edges.nodes + 2 * e, *b = edges.nodes + 2 * f;
  FOR(i, D)
  {
    const double first = edges.x[3 * (int64_t)a[0] + i] + edges.x[3 * (int64_t)a[1] + i];
    const double second = edges.x[3 * (int64_t)b[0] + i] + edges.x[3 * (int64_t)b[1] + i];
    if (first != second)
      return first < second;
  }
  return 0;
}

/* The leading bits of a squared length, so that lengths which differ by rounding are equal. */
static inline int64_t rounded(double squared)
{
  int64_t bits;
  memcpy(&bits, &squared, sizeof squared);
  return (bits + (1 << 25)) >> 26;
}

void size_edges(int64_t count, const int32_t* nodes, const double* x, int64_t* sizes)
{
  EACH(e, count) sizes[e] = rounded(squared_length(x, nodes[2 * e], nodes[2 * e + 1], 0, 1));
}

/* Raise the size of each edge to what it is in the metric of each cell. */
void size_edges_by_cell(int64_t count, const int32_t* cell_edges, const int32_t* nodes,
                        const double* x, const double* metrics, int64_t* sizes)
{
  EACH(c, count) FOR(k, PAIRS)
  {
    const int64_t e = cell_edges[PAIRS * c + k];
    const int64_t size = rounded(
        squared_length(x, nodes[2 * e], nodes[2 * e + 1], metrics + c * D * D, D * D));
    sizes[e] = size > sizes[e] ? size : sizes[e];
  }
}

/* Mark the edges of some cells that are at least `share` of the longest, in each cell's metric. */
void mark_long_edges(int64_t count, const int64_t* cells, const int32_t* cell_edges,
                     const int32_t* nodes, const double* x, const double* metrics, int64_t width,
                     double share, int32_t* marks)
{
  EACH(i, count)
  {
    const int32_t* edge = cell_edges + PAIRS * cells[i];
    double squared[PAIRS], longest = 0;
    FOR(k, PAIRS)
    {
      const int32_t* end = nodes + 2 * (int64_t)edge[k];
      squared[k] = squared_length(x, end[0], end[1], metrics + width * cells[i], width);
      longest = squared[k] > longest ? squared[k] : longest;
    }
    FOR(k, PAIRS) marks[edge[k]] |= squared[k] >= share * share * longest;
  }
}

/* Share out each cell's indicator among its edges, by the fourth power of their lengths in its
 * metric. Each edge has two `sums`: its shares, and the number of its cells. */
void share_among_edges(int64_t count, const int32_t* cell_edges, const int32_t* nodes,
                       const double* x, const double* metrics, int64_t width,
                       const double* indicators, double* sums)
{
  EACH(c, count)
  {
    const int32_t* edge = cell_edges + PAIRS * c;
    double shares[PAIRS], whole = 0;
    FOR(k, PAIRS)
    {
      const int32_t* end = nodes + 2 * (int64_t)edge[k];
      shares[k] = squared_length(x, end[0], end[1], metrics + width * c, width);
    }
    const double unit = 1 / shares[0]; /* keeps the squares within range */
    FOR(k, PAIRS) shares[k] = (unit * shares[k]) * (unit * shares[k]), whole += shares[k];
    const double scale = indicators[c] / whole;
    FOR(k, PAIRS) sums[2 * (int64_t)edge[k]] += scale * shares[k], ++sums[2 * (int64_t)edge[k] + 1];
  }
}

/* Mark the longest edge of every triangle that has a marked edge, until nothing changes.
 * `triangles` lists the local edges of the triangles of a cell. Returns the number of new marks. */
int64_t close_marks(int64_t count, const int32_t* cell_edges, const int32_t* triangles,
                    const int32_t* nodes, const int64_t* sizes, const double* x, int32_t* marks)
{
  const Edges edges = {nodes, sizes, x};
  int64_t added = 0, before = -1;
  for (int forward = 1; added > before; forward = !forward)
  {
    before = added;
    EACH(i, count)
    {
      const int32_t* edge = cell_edges + PAIRS * (forward ? i : count - 1 - i);
      int marked = 0;
      FOR(k, PAIRS) marked += marks[edge[k]] != 0;
      if (marked == 0 || marked == PAIRS)
        continue;
      FOR(t, D == 2 ? 1 : 4)
      {
        const int32_t* side = triangles + 3 * t;
        if (!(marks[edge[side[0]]] || marks[edge[side[1]]] || marks[edge[side[2]]]))
          continue;
        int32_t longest = edge[side[0]];
        FOR(k, 2) if (is_longer(edges, edge[side[k + 1]], longest)) longest = edge[side[k + 1]];
        added += !marks[longest];
        marks[longest] = 1;
      }
    }
  }
  return added;
}

/* Write the children of all cells, and return their number. `ends` lists the corners of the local
 * edges, and `midpoints` the new vertex of each edge, or -1. */
int64_t split_cells(int64_t count, const int32_t* cells, const int32_t* cell_edges,
                    const int32_t* ends, const int32_t* nodes, const int64_t* sizes,
                    const double* x, const int32_t* midpoints, int64_t only_halves,
                    int32_t* parents, int32_t* children, uint8_t* supports)
{
  const Edges edges = {nodes, sizes, x};
  int64_t next = 0;
  EACH(c, count)
  {
    const int32_t* edge = cell_edges + PAIRS * c;
    int32_t(*child)[CORNERS] = (int32_t(*)[CORNERS])children + next;
    uint8_t(*support)[CORNERS] = (uint8_t(*)[CORNERS])supports + next;
    FOR(a, CORNERS) child[0][a] = cells[CORNERS * c + a], support[0][a] = 1 << a;

    int order[PAIRS], marked = 0, made = 1;
    FOR(k, PAIRS) if (midpoints[edge[k]] >= 0)
    {
      int place = marked++;
      for (; place > 0 && is_longer(edges, edge[k], edge[order[place - 1]]); --place)
        order[place] = order[place - 1];
      order[place] = k;
    }
    /* Sizes that differ by 1 << 26 mean a factor of 2 in the squared length. */
    if (D == 2 && marked == 3 && !only_halves
        && sizes[edge[order[0]]] - sizes[edge[order[2]]] < 1 << 26)
    {
      /* A nearly equilateral triangle is split into four similar ones. Edge k is opposite corner k. */
      made = 4;
      FOR(a, 3) child[3][a] = midpoints[edge[a]], support[3][a] = 7 - (1 << a);
      FOR(i, 3) FOR(a, 3)
      {
        child[i][a] = a == i ? cells[CORNERS * c + a] : midpoints[edge[3 - a - i]];
        support[i][a] = 1 << a | 1 << i;
      }
    }
    else
      FOR(m, marked)
      {
        const int a = ends[2 * order[m]], b = ends[2 * order[m] + 1], present = made;
        FOR(i, present) if (support[i][a] == 1 << a && support[i][b] == 1 << b)
        {
          FOR(k, CORNERS) child[made][k] = child[i][k], support[made][k] = support[i][k];
          child[i][b] = child[made][a] = midpoints[edge[order[m]]];
          support[i][b] = support[made][a] = 1 << a | 1 << b;
          ++made;
        }
      }
    FOR(i, made) parents[next++] = c;
  }
  return next;
}
