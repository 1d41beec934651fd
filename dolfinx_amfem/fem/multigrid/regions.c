/* Divide the cells around each vertex into the permeable regions that meet there. */

typedef struct
{
  double conductance;
  int32_t first, second;
} Joint;

static int by_falling_conductance(const void* a, const void* b)
{
  const double x = ((const Joint*)a)->conductance, y = ((const Joint*)b)->conductance;
  return (x < y) - (x > y);
}

/* A record is a cell at a vertex, with its permeability `k` and its D facets there. The records
 * of vertex v are `starts[v]` up to `starts[v + 1]`. Cells are joined across facets, the most
 * permeable first, unless both sides hold a cell `contrast` times as permeable as the joint.
 * The leader of a record is the most permeable record of its region. */
void join_regions(int64_t count, const int64_t* starts, const double* k, const int64_t* facets,
                  double contrast, int32_t* leaders)
{
  EACH(v, count)
  {
    const int32_t first = starts[v], size = starts[v + 1] - first;
    int slots = 16, found = 0;
    while (slots < 2 * D * size)
      slots *= 2;
    Joint joints[D * size + 1];
    int32_t seen[slots]; /* a hash table of the facets that were met once */
    FOR(s, slots) seen[s] = -1;
    for (int32_t a = first; a < first + size; ++a)
      leaders[a] = a;
    for (int32_t entry = D * first; entry < D * (first + size); ++entry)
    {
      int s = (uint64_t)facets[entry] * 0x9E3779B97F4A7C15u >> 40 & (slots - 1);
      while (seen[s] >= 0 && facets[seen[s]] != facets[entry])
        s = (s + 1) & (slots - 1);
      const int32_t a = entry / D, b = seen[s] / D;
      if (seen[s] < 0)
        seen[s] = entry;
      else
        joints[found++] = (Joint){k[a] < k[b] ? k[a] : k[b], a, b};
    }
    qsort(joints, found, sizeof(Joint), by_falling_conductance);
    FOR(j, found)
    {
      const int32_t a = leader_of(leaders, joints[j].first), b = leader_of(leaders, joints[j].second);
      const int32_t high = k[a] > k[b] || (k[a] == k[b] && a < b) ? a : b, low = a + b - high;
      if (k[low] <= contrast * joints[j].conductance)
        leaders[low] = high;
    }
    for (int32_t a = first; a < first + size; ++a)
      leaders[a] = leader_of(leaders, a);
  }
}
