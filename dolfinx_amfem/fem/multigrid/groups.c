/* Find the groups of strongly coupled nodes in a matrix of symmetric.c. */

/* List the pairs of flagged nodes whose strength |a_ij| * scales_i * scales_j reaches the
 * threshold, and return their number. */
int64_t list_links(int64_t num_pairs, const int32_t* pairs, const double* blocks,
                   const double* scales, const uint8_t* flagged, double threshold, int32_t* links,
                   double* strengths)
{
  int64_t found = 0;
  EACH(e, num_pairs)
  {
    const int64_t a = pairs[2 * e], b = pairs[2 * e + 1];
    double strength = 0;
    FOR(i, M) FOR(j, M)
    {
      const double scale = scales[M * a + i] * scales[M * b + j];
      const double entry = scale * fabs(blocks[BLOCK * e + M * i + j]);
      strength = entry > strength ? entry : strength;
    }
    links[2 * found] = a, links[2 * found + 1] = b, strengths[found] = strength;
    found += flagged[a] & flagged[b] & (strength >= threshold);
  }
  return found;
}

/* Join nodes along the links in turn, while a group's size is within the cap of one of its nodes.
 * A group's leader is its lowest node. `caps` is overwritten. */
void join_nodes(int64_t count, int64_t num_links, const int32_t* links, int32_t* caps,
                int32_t* sizes, int32_t* leaders)
{
  EACH(a, count) leaders[a] = a, sizes[a] = 1;
  EACH(e, num_links)
  {
    const int32_t a = leader_of(leaders, links[2 * e]), b = leader_of(leaders, links[2 * e + 1]);
    const int32_t low = a < b ? a : b, high = a + b - low;
    if (a != b && sizes[a] + sizes[b] <= LARGER(caps[a], caps[b]))
      leaders[high] = low, sizes[low] += sizes[high], caps[low] = LARGER(caps[a], caps[b]);
  }
  EACH(a, count) leaders[a] = leaders[leaders[a]];
}
