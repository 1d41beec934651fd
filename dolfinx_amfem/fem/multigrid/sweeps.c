/* Symmetric Gauss-Seidel with exact solves on groups of nodes, as a list of steps.
 *
 * Let D = C Cᵀ hold the groups of the matrix, and E its couplings to earlier groups. The smoother
 * is GᵀG, with G = Cᵀ (D + E)⁻¹. Each node is scaled so that its block of C is the identity. G is
 * then a list of steps w[target] -= factor w[source], and Gᵀ is that list backwards and transposed.
 * The scaled factors have no unit, and single precision does for them. */

#define WORDS 32 /* a group has at most 64 * WORDS nodes */

typedef struct
{
  int64_t count;
  int32_t* ends;
  float* factors;
} Steps;

/* Column p of C has the rows `rows[starts[p]]` up to `rows[starts[p + 1]]`, rising. */
typedef struct
{
  int32_t size, nodes[64 * WORDS], starts[64 * WORDS + 1], *rows;
  double* blocks;
} Group;

/* Order the nodes by minimum degree, and find the pattern of C. `links` has a bit for each pair of
 * them that is coupled. Returns 0 if the pattern exceeds the room. */
static int order_group(Group* group, int words, uint64_t links[][words], int64_t room)
{
  const int size = group->size;
  int32_t nodes[size], places[size], keys[size], used = 0; /* a key is the degree, then the node */
  FOR(a, size)
  {
    nodes[a] = group->nodes[a], keys[a] = a;
    FOR(w, words) keys[a] += __builtin_popcountll(links[a][w]) << 16;
  }
  FOR(step, size)
  {
    int32_t least = INT32_MAX;
    FOR(a, size) least = keys[a] < least ? keys[a] : least;
    const int a = least & 0xFFFF;
    if (used + (least >> 16) > room)
      return 0;
    keys[a] = INT32_MAX, group->nodes[step] = nodes[a], places[a] = step;
    FOR(w, words) for (uint64_t bits = links[a][w]; bits; bits &= bits - 1)
    {
      const int b = 64 * w + __builtin_ctzll(bits);
      int degree = -2;
      FOR(v, words) degree += __builtin_popcountll(links[b][v] |= links[a][v]);
      links[b][a / 64] &= ~(1ull << a % 64), links[b][b / 64] &= ~(1ull << b % 64);
      keys[b] = degree << 16 | b, group->rows[used++] = b;
    }
    group->starts[step + 1] = used;
  }
  FOR(p, size) for (int e = group->starts[p]; e < group->starts[p + 1]; ++e)
  {
    const int32_t row = places[group->rows[e]];
    int to = e;
    for (; to > group->starts[p] && group->rows[to - 1] > row; --to)
      group->rows[to] = group->rows[to - 1];
    group->rows[to] = row;
  }
  return 1;
}

/* Replace a pivot P by the lower triangular S with S P Sᵀ = 1. */
static inline void invert_root(double* block)
{
  double A[M][2 * M];
  FOR(i, M) FOR(j, M) A[i][j] = block[M * i + j], A[i][M + j] = i == j;
  eliminate(M, 2 * M, A[0]);
  FOR(i, M) FOR(j, M) block[M * i + j] = sqrt(fabs(A[i][i])) * A[i][M + j];
}

/* A Bᵀ */
static inline void times_transposed(const double* A, const double* B, double* result)
{
  double product[BLOCK] = {0};
  FOR(i, M) FOR(j, M) FOR(k, M) product[M * i + j] += A[M * i + k] * B[M * j + k];
  memcpy(result, product, sizeof product);
}

/* Turn the group's blocks into those of C, and its pivots in `scales` into their inverse roots. */
static void factorise_group(Group* group, double* scales)
{
  const int32_t *starts = group->starts, *rows = group->rows;
  FOR(p, group->size)
  {
    double* scale = scales + BLOCK * (int64_t)group->nodes[p];
    invert_root(scale);
    for (int e = starts[p]; e < starts[p + 1]; ++e)
      times_transposed(group->blocks + BLOCK * e, scale, group->blocks + BLOCK * e);
    for (int e = starts[p]; e < starts[p + 1]; ++e)
      for (int f = e, at = starts[rows[e]]; f < starts[p + 1]; ++f)
      {
        while (f > e && rows[at] != rows[f])
          ++at;
        double* target = f == e ? scales + BLOCK * (int64_t)group->nodes[rows[e]]
                                : group->blocks + BLOCK * at;
        double product[BLOCK];
        times_transposed(group->blocks + BLOCK * f, group->blocks + BLOCK * e, product);
        FOR(i, BLOCK) target[i] -= product[i];
      }
  }
}

static inline void add_step(Steps* steps, int32_t target, int32_t source, const double* factor,
                            double weight, int transposed)
{
  const int64_t k = steps->count++;
  steps->ends[2 * k] = target, steps->ends[2 * k + 1] = source;
  FOR(i, M) FOR(j, M)
    steps->factors[BLOCK * k + M * i + j] = weight * factor[transposed ? M * j + i : M * i + j];
}

/* The steps of C⁻¹, and then of C⁻ᵀ. That must leave the result of the former, so a node which it
 * changes gets a further slot of the vector. */
static void add_solves(Steps* steps, Group* group, const double* scales, int32_t* slots,
                       int64_t* num_slots)
{
  const int32_t *starts = group->starts, *nodes = group->nodes, *rows = group->rows;
  double identity[BLOCK];
  FOR(i, M) FOR(j, M) identity[M * i + j] = i == j;
  FOR(p, group->size) for (int e = starts[p]; e < starts[p + 1]; ++e)
  {
    double* block = group->blocks + BLOCK * e; /* from here on transposed, and scaled */
    double given[BLOCK];
    FOR(i, M) FOR(j, M) given[M * j + i] = block[M * i + j];
    times_transposed(given, scales + BLOCK * (int64_t)nodes[rows[e]], block);
    add_step(steps, nodes[rows[e]], nodes[p], block, 1, 1);
  }
  for (int p = group->size - 1; p >= 0; --p)
  {
    const int32_t slot = slots[nodes[p]] = starts[p] < starts[p + 1] ? (*num_slots)++ : nodes[p];
    if (slot != nodes[p])
      add_step(steps, slot, nodes[p], identity, -1, 0);
    for (int e = starts[p]; e < starts[p + 1]; ++e)
      add_step(steps, slot, slots[nodes[rows[e]]], group->blocks + BLOCK * e, 1, 0);
  }
}

/* Order a group, and gather its blocks from some pairs of the matrix. `places` is room for a number
 * for each node. Returns 0 if its C has more than `room` blocks. */
static int gather_group(Group* group, int64_t num_pairs, const int32_t* chosen,
                        const int32_t* pairs, const double* blocks, const int32_t* leaders,
                        int32_t* places, int64_t room)
{
  const int size = group->size, words = (size + 63) / 64;
  uint64_t links[size][words];
  memset(links, 0, sizeof links);
  FOR(p, size) places[group->nodes[p]] = p;
  EACH(k, num_pairs)
  {
    const int32_t* pair = pairs + 2 * (int64_t)chosen[k];
    const int a = places[pair[0]], b = places[pair[1]];
    if (leaders[pair[0]] == leaders[pair[1]])
      links[a][b / 64] |= 1ull << b % 64, links[b][a / 64] |= 1ull << a % 64;
  }
  if (!order_group(group, words, links, room))
    return 0;
  FOR(p, size) places[group->nodes[p]] = p;
  memset(group->blocks, 0, sizeof(double) * BLOCK * group->starts[size]);
  EACH(k, num_pairs)
  {
    const int32_t* pair = pairs + 2 * (int64_t)chosen[k];
    if (leaders[pair[0]] != leaders[pair[1]])
      continue;
    const double* block = blocks + BLOCK * (int64_t)chosen[k];
    const int flips = places[pair[0]] < places[pair[1]];
    int64_t e = group->starts[places[pair[!flips]]];
    while (group->rows[e] != places[pair[flips]])
      ++e;
    FOR(i, M) FOR(j, M) group->blocks[BLOCK * e + M * i + j] += block[flips ? M * j + i : M * i + j];
  }
  return 1;
}

/* List the steps of G, with E multiplied by `relaxation`. `nodes` and the `order` of the pairs are
 * sorted by their last leader. `scales` starts as the diagonal. `slots` is room for a number for
 * each node, and `rows` and `fill` for the C of one group. `sizes` receives the numbers of steps
 * and of slots. Returns 0 if more than `room` steps or `fill_room` blocks are needed. */
int64_t list_steps(int64_t count, const int32_t* leaders, const int32_t* node_starts,
                   const int32_t* nodes, const int32_t* pair_starts, const int32_t* order,
                   const int32_t* pairs, const double* blocks, double relaxation, double* scales,
                   int32_t* slots, int64_t fill_room, int32_t* rows, double* fill, int64_t room,
                   int32_t* ends, float* factors, int64_t* sizes)
{
  Steps steps = {0, ends, factors};
  Group group = {.rows = rows, .blocks = fill};
  sizes[1] = count;
  EACH(leader, count)
  {
    const int32_t* chosen = order + pair_starts[leader];
    const int64_t num_pairs = pair_starts[leader + 1] - pair_starts[leader];
    const int size = group.size = node_starts[leader + 1] - node_starts[leader];
    FOR(p, size) group.nodes[p] = nodes[node_starts[leader] + p];
    group.starts[1] = 0;
    if (size > 1 && !gather_group(&group, num_pairs, chosen, pairs, blocks, leaders, slots, fill_room))
      return 0;
    if (steps.count + num_pairs + 3 * group.starts[size] > room)
      return 0;
    factorise_group(&group, scales);
    EACH(k, num_pairs)
    {
      const int32_t* pair = pairs + 2 * (int64_t)chosen[k];
      if (leaders[pair[0]] == leaders[pair[1]])
        continue;
      const double* block = blocks + BLOCK * (int64_t)chosen[k];
      double factor[BLOCK]; /* S_a A_ab S_bᵀ */
      times_transposed(scales + BLOCK * (int64_t)pair[1], block, factor);
      times_transposed(scales + BLOCK * (int64_t)pair[0], factor, factor);
      const int flips = leaders[pair[0]] != leader;
      add_step(&steps, pair[flips], slots[pair[!flips]], factor, relaxation, flips);
    }
    add_solves(&steps, &group, scales, slots, sizes + 1);
  }
  sizes[0] = steps.count;
  return 1;
}

/* solution = weight Sᵀ GᵀG S right. `w` has room for the slots. */
void sweep(int64_t count, const double* scales, int64_t num_steps, const int32_t* ends,
           const float* factors, double weight, int64_t num_slots, double* restrict w,
           const double* right, double* solution)
{
  EACH(a, count) FOR(i, M)
  {
    double sum = 0;
    FOR(j, M) sum += scales[BLOCK * a + M * i + j] * right[M * a + j];
    w[M * a + i] = sum;
  }
  memset(w + M * count, 0, sizeof(double) * M * (num_slots - count));
  EACH(k, num_steps)
  {
    double *target = w + M * (int64_t)ends[2 * k], *source = w + M * (int64_t)ends[2 * k + 1];
    double sum[M];
    FOR(i, M) sum[i] = target[i];
    FOR(i, M) FOR(j, M) sum[i] -= factors[BLOCK * k + M * i + j] * source[j];
    FOR(i, M) target[i] = sum[i];
  }
  memset(w + M * count, 0, sizeof(double) * M * (num_slots - count));
  for (int64_t k = num_steps - 1; k >= 0; --k)
  {
    double *source = w + M * (int64_t)ends[2 * k], *target = w + M * (int64_t)ends[2 * k + 1];
    double sum[M];
    FOR(j, M) sum[j] = target[j];
    FOR(i, M) FOR(j, M) sum[j] -= factors[BLOCK * k + M * i + j] * source[i];
    FOR(j, M) target[j] = sum[j];
  }
  EACH(a, count) FOR(j, M)
  {
    double sum = 0;
    FOR(i, M) sum += scales[BLOCK * a + M * i + j] * w[M * a + i];
    solution[M * a + j] = weight * sum;
  }
}
