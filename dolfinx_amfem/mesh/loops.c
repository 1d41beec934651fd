/* Loops over the cells and vertices of a mesh. */

/* Of the step between nodes a and b. A metric of `width` 1 is ignored; otherwise it has D * D. */
static inline double squared_length(const double* x, int64_t a, int64_t b, const double* metric,
                                    int64_t width)
{
  double step[D], squared = 0;
  FOR(i, D) step[i] = x[3 * a + i] - x[3 * b + i];
  FOR(i, D) squared += step[i] * step[i];
  if (width == 1)
    return squared;
  squared = 0;
  FOR(i, D) FOR(j, D) squared += step[i] * metric[D * i + j] * step[j];
  return squared;
}

void measure_cells(int64_t count, const int32_t* nodes, const double* x, double* determinants,
                   double* diameters)
{
  EACH(c, count)
  {
    const int32_t* cell = nodes + CORNERS * c;
    double J[D][D], longest = 0;
    determinants[c] = jacobian(cell, x, J);
    FOR(a, CORNERS) FOR(b, a) longest = LARGER(longest, squared_length(x, cell[a], cell[b], 0, 1));
    diameters[c] = sqrt(longest);
  }
}

/* The area and the outward unit normal of the facet in each slot. */
void measure_facets(int64_t count, const int64_t* slots, const int32_t* nodes, const double* x,
                    double* areas, double* normals)
{
  EACH(s, count)
  {
    const int apex = slots[s] % CORNERS;
    int32_t cell[CORNERS]; /* with the apex last, so that the first columns of J span the facet */
    FOR(a, CORNERS) cell[a] = nodes[slots[s] - apex + (a == D ? apex : a + (a >= apex))];
    double J[D][D], *normal = normals + D * s, squared = 0;
    const double sign = jacobian(cell, x, J) > 0 ? -1 : 1;
    FOR(i, D)
    {
      FOR(k, D) J[k][D - 1] = k == i; /* the determinant is then entry i of the cross product */
      normal[i] = determinant(J);
      squared += normal[i] * normal[i];
    }
    FOR(i, D) normal[i] /= sign * sqrt(squared);
    areas[s] = sqrt(squared) / (D - 1);
  }
}

/* List the vertices in the order in which the cells first use them, and return their number. */
int64_t list_vertices(int64_t count, const int32_t* cells, uint8_t* seen, int32_t* vertices)
{
  int64_t found = 0;
  EACH(i, CORNERS * count)
  if (!seen[cells[i]])
  {
    seen[cells[i]] = 1;
    vertices[found++] = cells[i];
  }
  return found;
}

/* Sort the vertices of each cell by `key`, and write their `name`. `order` gets their old places. */
void sort_corners(int64_t count, const int32_t* cells, const int64_t* key, const int32_t* name,
                  int32_t* sorted, int8_t* order)
{
  EACH(c, count)
  {
    const int32_t* cell = cells + CORNERS * c;
    FOR(a, CORNERS)
    {
      int place = 0;
      FOR(b, CORNERS) place += key[cell[b]] < key[cell[a]];
      sorted[CORNERS * c + place] = name[cell[a]];
      order[CORNERS * c + place] = a;
    }
  }
}

/* Write the midpoints of `edges` to x from row `first` on. An edge may end in an earlier one. */
void append_midpoints(int64_t first, int64_t count, const int32_t* edges, double* x)
{
  EACH(e, count) FOR(i, 3)
    x[3 * (first + e) + i]
        = 0.5 * (x[3 * (int64_t)edges[2 * e] + i] + x[3 * (int64_t)edges[2 * e + 1] + i]);
}

/* Evaluate polynomials of coarse cells at the same barycentric points of finer cells. Coarse cell
 * `source[c]` has `corners`, and `terms` rows of `width` coefficients for the products of its
 * barycentric coordinates that `factors` lists, `degree` to a term. */
void evaluate_polynomials(int64_t count, const int32_t* nodes, const double* x,
                          const int64_t* source, const double* corners, const double* coefficients,
                          int64_t terms, int64_t degree, const int64_t* factors, int64_t width,
                          int64_t num_points, const double* points, double* values)
{
  enum { LANES = 4 }; /* points at once */
  static const int32_t in_order[] = {0, 1, 2, 3};
  EACH(c, count)
  {
    const double* coarse = corners + 3 * CORNERS * source[c];
    double J[D][D], K[D][D], X[CORNERS][D] = {{0}};
    jacobian(in_order, coarse, J);
    invert(J, K);
    FOR(a, CORNERS) FOR(i, D) FOR(j, D)
      X[a][i] += K[i][j] * (x[3 * (int64_t)nodes[CORNERS * c + a] + j] - coarse[j]);
    for (int64_t first = 0; first < num_points; first += LANES)
    {
      const int lanes = num_points - first < LANES ? num_points - first : LANES;
      double lambda[CORNERS][LANES] = {{0}};
      FOR(q, LANES) lambda[0][q] = 1;
      FOR(i, D) FOR(q, LANES)
      {
        const double* point = points + CORNERS * (first + (q < lanes ? q : 0));
        FOR(a, CORNERS) lambda[i + 1][q] += point[a] * X[a][i];
        lambda[0][q] -= lambda[i + 1][q];
      }
      FOR(w, width)
      {
        double sum[LANES] = {0};
        FOR(t, terms)
        {
          double product[LANES];
          FOR(q, LANES) product[q] = coefficients[(source[c] * terms + t) * width + w];
          FOR(k, degree) FOR(q, LANES) product[q] *= lambda[factors[t * degree + k]][q];
          FOR(q, LANES) sum[q] += product[q];
        }
        FOR(q, lanes) values[(c * num_points + first + q) * width + w] = sum[q];
      }
    }
  }
}

/* Each cell's diameter and its least height, in a metric with `width` entries: 1 or D * D. */
void measure_in_metric(int64_t count, const int32_t* nodes, const double* x, const double* metrics,
                       int64_t width, double* diameters, double* heights)
{
  EACH(c, count)
  {
    double J[D][D], G[D][D], H[D][D], longest = 0, steepest = 0;
    const double det = jacobian(nodes + CORNERS * c, x, J);
    metric(J, det, metrics + width * c, width, G);
    const double size = G[0][0]; /* keeps the determinant within range */
    FOR(i, D) FOR(j, D) G[i][j] /= size;
    invert(G, H);
    FOR(i, D) FOR(j, D) steepest += H[i][j];
    FOR(i, D) FOR(j, i + 1)
    {
      const double squared = i == j ? G[i][i] : G[i][i] + G[j][j] - 2 * G[i][j];
      longest = squared > longest ? squared : longest;
      steepest = H[i][i] > steepest ? H[i][i] : steepest;
    }
    diameters[c] = sqrt(longest * size * fabs(det));
    heights[c] = sqrt(size * fabs(det) / steepest);
  }
}

/* The share of a slot in its facet, by the weights of the cells. On the boundary it is 1. */
static inline double share_of(int64_t slot, const int32_t* slots, const double* weights)
{
  const double first = weights[slots[0] / CORNERS], second = weights[slots[1] / CORNERS];
  return (slot == slots[0] ? first : second) / (first + (slots[0] != slots[1]) * second);
}

/* For each facet, the weighted mean of the rows of its slots. */
void average_slots(int64_t count, const int32_t* facet_slots, const double* weights, int64_t width,
                   const double* rows, double* means)
{
  EACH(f, count)
  {
    const int32_t* slots = facet_slots + 2 * f;
    const double share = share_of(slots[0], slots, weights);
    FOR(i, width)
      means[width * f + i]
          = share * rows[width * slots[0] + i] + (1 - share) * rows[width * slots[1] + i];
  }
}

/* Give each slot its share of its facet's row, times the sign of its place in the cell. The `parts`
 * of cell c start at `stride` * c. */
void divide_facets(int64_t count, const int32_t* cell_facets, const int32_t* facet_slots,
                   const double* weights, const double* signs, int64_t width, const double* rows,
                   int64_t stride, double* parts)
{
  EACH(c, count) FOR(a, CORNERS)
  {
    const int64_t f = cell_facets[CORNERS * c + a];
    const double share = signs[a] * share_of(CORNERS * c + a, facet_slots + 2 * f, weights);
    FOR(i, width) parts[stride * c + width * a + i] = share * rows[width * f + i];
  }
}

/* The first and the last slot of each facet. */
void list_slots(int64_t count, const int32_t* cell_facets, int32_t* facet_slots)
{
  for (int64_t slot = CORNERS * count - 1; slot >= 0; --slot)
    facet_slots[2 * (int64_t)cell_facets[slot]] = slot;
  EACH(slot, CORNERS * count) facet_slots[2 * (int64_t)cell_facets[slot] + 1] = slot;
}
