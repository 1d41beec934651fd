/* Static condensation of the mixed problem, cell by cell.
 *
 * The reference flux basis is changed so that its first NZ functions are free of divergence and
 * the divergences of the other NU are dual to the potential's basis. The coefficients of those are
 * then the moments of the source, mass is conserved in the cell whatever the traces, and only an
 * SPD system of size NZ is left. M is the number of trace functions on a facet.
 *
 * If the problem REACTS, the potential takes its share C u off the source's moments. */

#define NV (NZ + NU)
#define NT (CORNERS * M)
#define NR (REACTS ? NU : 0)

/* The first `rows` rows of a cell's flux matrix: that of a constant `resistance`, plus `extra` if
 * there is one. `tensors` holds a reference matrix for each entry of the metric. */
static inline void mass_matrix(const int32_t* cell, const double* x, const double* resistance,
                               int64_t width, const double* restrict tensors,
                               const double* restrict extra, int rows, double* restrict A)
{
  double J[D][D], G[D][D];
  const double det = jacobian(cell, x, J);
  metric(J, det, resistance, width, G);
  FOR(i, rows * NV) A[i] = 0;
  FOR(a, D) FOR(b, a + 1)
  {
    FOR(i, rows * NV) A[i] += G[a][b] * tensors[i];
    tensors += NV * NV;
  }
  FOR(i, extra ? rows * NV : 0) A[i] += extra[i];
}

/* The extra matrix of cell c, or NULL. `extra_cells` rise and end with -1. */
#define NEXT_EXTRA(c) (*extra_cells == (c) ? (++extra_cells, (extras += NV * NV) - NV * NV) : NULL)

/* Gaussian elimination with pivoting, which turns `count` right-hand sides into the solutions. */
static inline void solve_general(int n, int count, double* B, double* u)
{
  FOR(k, n)
  {
    int pivot = k;
    for (int i = k + 1; i < n; ++i)
      pivot = fabs(B[n * i + k]) > fabs(B[n * pivot + k]) ? i : pivot;
    const double inverse = 1 / B[n * pivot + k];
    FOR(j, n + count)
    {
      double *column = j < n ? B + j : u + j - n, swapped;
      const int stride = j < n ? n : count;
      swapped = column[stride * pivot], column[stride * pivot] = column[stride * k];
      column[stride * k] = swapped * inverse;
    }
    FOR(i, n) if (i != k)
    {
      const double factor = B[n * i + k];
      FOR(j, n) B[n * i + j] -= factor * B[n * k + j];
      FOR(t, count) u[count * i + t] -= factor * u[count * k + t];
    }
  }
}

/* Turn `count` columns of potentials without reaction into those with it, and give what they take
 * off the source. With A' the energy of carrying a source off, (I + A' C) u is the former. `W` has
 * the eliminated rows of the mass matrix `A`, whose last NU entries are those of the divergences. */
static inline void react(const double* C, const double* A, const double* W, int width, int count,
                         double* u, double* taken)
{
  double B[NU][NU];
  FOR(i, NU)
  {
    FOR(j, NU) B[i][j] = i == j;
    FOR(m, NU)
    {
      double energy = A[NV * (NZ + i) + NZ + m];
      FOR(k, NZ) energy -= W[width * (k + 1) - NU + i] * W[width * k + k] * W[width * (k + 1) - NU + m];
      FOR(j, NU) B[i][j] += energy * C[NU * m + j];
    }
  }
  solve_general(NU, count, B[0], u);
  FOR(i, NU) FOR(t, count)
  {
    taken[count * i + t] = 0;
    FOR(j, NU) taken[count * i + t] += C[NU * i + j] * u[count * j + t];
  }
}

/* Add Bᵀ S B to the sums, where B takes the values at `size` nodes to a cell's traces. */
static inline void add_restricted(Sums* sums, double S[NT][NT], int size, const Index* nodes,
                                  const double* B, int width)
{
  double SB[size][NT], diagonal[size];
  FOR(a, size)
  {
    FOR(t, NT) SB[a][t] = 0;
    FOR(s, NT) FOR(t, NT) SB[a][t] += B[width * s + a] * S[s][t];
    for (int b = a; b >= 0; --b)
    {
      double sum = 0;
      FOR(t, NT) sum += SB[a][t] * B[width * t + b];
      if (a == b)
        diagonal[a] = sum;
      if (a == b || !IS_ROUNDING(sum, diagonal[a], diagonal[b]))
        add_entry(sums, nodes[a], nodes[b], sum);
    }
  }
}

/* Add a cell's part of the matrix on P1. Its facets may have different nodes at one corner.
 * `linear` takes the values at the corners to traces. */
static inline void add_on_nodes(Sums* sums, double S[NT][NT], const int32_t* facet,
                                const Index* facet_nodes, const double* linear)
{
#define NODE(a, corner) facet_nodes[D * (int64_t)facet[a] + (corner) - ((corner) > (a))]
  Index nodes[CORNERS * D];
  int size = CORNERS, differ = 0;
  FOR(corner, CORNERS) nodes[corner] = NODE(!corner, corner);
  FOR(a, CORNERS) FOR(corner, CORNERS) differ |= corner != a && NODE(a, corner) != nodes[corner];
  if (!differ)
  {
    add_restricted(sums, S, CORNERS, nodes, linear, CORNERS);
    return;
  }
  double B[NT][CORNERS * D] = {{0}};
  FOR(a, CORNERS) FOR(corner, CORNERS) if (corner != a)
  {
    int b = nodes[corner] == NODE(a, corner) ? corner : CORNERS;
    while (b < size && nodes[b] != NODE(a, corner))
      ++b;
    nodes[b] = NODE(a, corner), size += b == size;
    FOR(i, M) B[M * a + i][b] = linear[CORNERS * (M * a + i) + corner];
  }
  add_restricted(sums, S, size, nodes, B[0], CORNERS * D);
}

/* Condense the cells into a matrix of symmetric.c, whose `diagonal` starts as zero. The pairs of
 * owned facets go to the front of `room` places, and those with a ghost to the end.
 * `outflow` takes flux coefficients to outflows. A fixed facet is coupled to no other.
 * A pinned cell gets a spring on its trace number `pin`, and `spring_slots`, which rise and end
 * with -1, get theirs. The first `owned_cells` are summed on P1 too; returns 0 if that table is
 * too small. `sizes` receives the numbers of both kinds of pair, and of these sums. */
int64_t condense(int64_t count, const int32_t* nodes, const double* x, const double* resistance,
                 int64_t width, const double* tensors, const int64_t* extra_cells,
                 const double* extras, const double* outflow, const double* on_potential,
                 const int32_t* cell_facets, int64_t owned_facets, const uint8_t* fixed,
                 const uint8_t* pinned, int64_t pin, const int64_t* spring_slots,
                 const double* springs, double* diagonal, int64_t room, int32_t* pairs,
                 double* blocks, int64_t* sizes, int64_t owned_cells, const Index* facet_nodes,
                 const double* linear, int64_t slots, int64_t spread, Index* places, double* values)
{
  Sums sums = {slots, spread, 0, places, values};
  int64_t near = 0, far = room;
  EACH(c, count)
  {
    double A[(NZ + NR) * NV], W[NZ][NZ + NT + NR], S[NT][NT] = {{0}};
    mass_matrix(nodes + CORNERS * c, x, resistance + c * width, width, tensors, NEXT_EXTRA(c),
                NZ + NR, A);
    FOR(i, NZ)
    {
      FOR(j, NZ) W[i][j] = A[NV * i + j];
      FOR(t, NT) W[i][NZ + t] = outflow[NV * t + i];
      FOR(j, NR) W[i][NZ + NT + j] = A[NV * i + NZ + j];
    }
    eliminate(NZ, NZ + NT + NR, W[0]);
    FOR(k, NZ) FOR(s, NT)
    {
      const double factor = W[k][NZ + s] * W[k][k];
      FOR(t, NT) S[s][t] += factor * W[k][NZ + t];
    }
#if REACTS
    double P[NU][NT], u[NU][NT], taken[NU][NT]; /* P takes traces to the potential */
    FOR(j, NU) FOR(t, NT)
    {
      P[j][t] = outflow[NV * t + NZ + j];
      FOR(k, NZ) P[j][t] -= W[k][NZ + NT + j] * W[k][k] * W[k][NZ + t];
      u[j][t] = P[j][t];
    }
    react(on_potential + c * NU * NU, A, W[0], NZ + NT + NU, NT, u[0], taken[0]);
    FOR(j, NU) FOR(s, NT) FOR(t, NT) S[s][t] += 0.5 * (P[j][s] * taken[j][t] + P[j][t] * taken[j][s]);
#endif

    const int32_t* facet = cell_facets + CORNERS * c;
    if (pinned[c])
      S[pin][pin] *= 2;
    FOR(a, CORNERS) if (fixed[facet[a]])
      FOR(i, M) FOR(t, NT) if (t / M != a) S[M * a + i][t] = S[t][M * a + i] = 0;
    for (; *spring_slots >= 0 && *spring_slots < CORNERS * (c + 1); ++spring_slots)
    {
      const int first = M * (*spring_slots % CORNERS);
      FOR(i, M) FOR(j, M) S[first + i][first + j] += *springs++;
    }

    if (c < owned_cells && 5 * (sums.used + PAIRS * CORNERS * D) > 4 * slots) /* 80 % full */
      return 0;
    if (c < owned_cells)
      add_on_nodes(&sums, S, facet, facet_nodes, linear);
    FOR(a, CORNERS) FOR(i, M) FOR(j, M)
      diagonal[M * (M * (int64_t)facet[a] + i) + j] += S[M * a + i][M * a + j];
    FOR(a, CORNERS) FOR(b, a)
    {
      const int low = facet[a] < facet[b] ? a : b, high = a + b - low;
      const int is_near = facet[high] < owned_facets;
      const int64_t e = is_near ? near : far - 1;
      int counts = 0;
      pairs[2 * e] = facet[low], pairs[2 * e + 1] = facet[high];
      FOR(i, M) FOR(j, M)
      {
        const int s = M * low + i, t = M * high + j;
        blocks[M * (M * e + i) + j] = S[s][t];
        counts |= !IS_ROUNDING(S[s][t], S[s][s], S[t][t]);
      }
      near += counts & is_near, far -= counts & !is_near & (facet[low] < owned_facets);
    }
  }
  pack_entries(&sums);
  sizes[0] = near, sizes[1] = room - far, sizes[2] = sums.used;
  return 1;
}

/* Add the flux and the potential that belong to the traces and to `scale` times the source's
 * moments and the `forces`, if `forced`; and add that flux's outflows to `net_outflow`. `to_flux`
 * undoes the change of basis. The flux is that of a positively oriented cell. */
void recover(int64_t count, const int32_t* nodes, const double* x, const double* resistance,
             int64_t width, const double* tensors, const int64_t* extra_cells, const double* extras,
             const double* outflow, const double* on_potential,
             const int32_t* cell_facets, const double* to_flux, const double* traces, double scale,
             const double* moments, int64_t forced, const double* forces, double* flux,
             double* potential, double* net_outflow)
{
  EACH(c, count)
  {
    const int32_t* facet = cell_facets + CORNERS * c;
    double A[NV * NV], W[NZ][NZ + 1 + NR], y[NV], load[NV] = {0}, sigma[NV] = {0};
    mass_matrix(nodes + CORNERS * c, x, resistance + c * width, width, tensors, NEXT_EXTRA(c),
                NV, A);
    FOR(t, NT) FOR(i, NV)
      load[i] += outflow[NV * t + i] * traces[M * (int64_t)facet[t / M] + t % M];
    if (forced)
      FOR(i, NV) load[i] -= scale * forces[NV * c + i];
    FOR(j, NU)
    {
      y[NZ + j] = scale * moments[NU * c + j];
      FOR(i, NV) load[i] += A[NV * (NZ + j) + i] * y[NZ + j];
    }
    FOR(i, NZ)
    {
      FOR(j, NZ) W[i][j] = A[NV * i + j];
      W[i][NZ] = -load[i];
      FOR(j, NR) W[i][NZ + 1 + j] = A[NV * i + NZ + j];
    }
    eliminate(NZ, NZ + 1 + NR, W[0]);
    double* u = load + NZ;
#if REACTS
    double taken[NU];
    FOR(k, NZ) FOR(j, NU) u[j] += W[k][NZ + 1 + j] * W[k][k] * W[k][NZ];
    react(on_potential + c * NU * NU, A, W[0], NZ + 1 + NU, 1, u, taken);
    FOR(j, NU) y[NZ + j] -= taken[j];
    FOR(k, NZ) FOR(j, NU) W[k][NZ] += W[k][NZ + 1 + j] * taken[j];
    back_substitute(NZ, NZ + 1 + NR, W[0], y);
#else
    back_substitute(NZ, NZ + 1, W[0], y);
    FOR(i, NZ) FOR(j, NU) u[j] += A[NV * i + NZ + j] * y[i];
#endif
    FOR(j, NU) potential[NU * c + j] += u[j];
    FOR(j, NV) FOR(i, NV) sigma[i] += to_flux[NV * j + i] * y[j];
    FOR(i, NV) flux[NV * c + i] += sigma[i];
    FOR(t, NT) /* the outflow is the coefficient itself, up to a sign */
      net_outflow[M * (int64_t)facet[t / M] + t % M] += outflow[NV * NT + t] * sigma[t];
  }
}

/* Add the traces of a P1 function to `traces`. `of_corners` does that on one facet. */
void add_traces(int64_t count, const int32_t* facet_nodes, const double* of_corners,
                const double* restrict values, double* restrict traces)
{
  EACH(f, count) FOR(i, M) FOR(k, D)
    traces[M * f + i] += of_corners[D * i + k] * values[facet_nodes[D * f + k]];
}

/* The transpose: add to `values`. */
void add_to_nodes(int64_t count, const int32_t* facet_nodes, const double* of_corners,
                  double* restrict values, const double* restrict traces)
{
  EACH(f, count) FOR(k, D)
  {
    double sum = 0;
    FOR(i, M) sum += of_corners[D * i + k] * traces[M * f + i];
    values[facet_nodes[D * f + k]] += sum;
  }
}
