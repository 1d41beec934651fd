/* The loops of colouring.py. A vertex without a colour has -1. */

/* For each uncoloured vertex, `rivals` gets the highest priority among it and its uncoloured
 * neighbours, and `taken` a bit for each colour that a neighbour has. */
void survey_neighbours(int64_t count, const int32_t* cells, const int64_t* colours,
                       const uint64_t* priorities, uint64_t* rivals, uint64_t* taken)
{
  EACH(c, count)
  {
    const int32_t* cell = cells + CORNERS * c;
    uint64_t rival = 0, bits = 0;
    FOR(a, CORNERS)
      if (colours[cell[a]] >= 0)
        bits |= (uint64_t)1 << colours[cell[a]];
      else if (priorities[cell[a]] > rival)
        rival = priorities[cell[a]];
    FOR(a, rival ? CORNERS : 0) if (colours[cell[a]] < 0)
    {
      rivals[cell[a]] = rival > rivals[cell[a]] ? rival : rivals[cell[a]];
      taken[cell[a]] |= bits;
    }
  }
}

static inline int64_t maubach_key(int64_t colour, int64_t last)
{
  return colour == last ? -1 : colour;
}

/* For the vertices of one colour, add what each colour from 0 to `last` would cost in shape.
 *
 * The descendants of a cell are those of Kuhn's simplex under the map that takes its orthonormal
 * path of edges to the cell's. So a short path through the ordered corners means good shapes. */
void rate_colours(int64_t count, const int32_t* cells, const int32_t* nodes, const double* x,
                  const int64_t* colours, int64_t colour, int64_t last, uint64_t* costs)
{
  EACH(c, count) FOR(a, CORNERS) if (colours[cells[CORNERS * c + a]] == colour)
  {
    const int32_t* cell = cells + CORNERS * c;
    int others[D]; /* the other corners, in their order */
    FOR(b, CORNERS) if (b != a)
    {
      int place = 0;
      FOR(k, CORNERS) if (k != a)
        place += maubach_key(colours[cell[k]], last) < maubach_key(colours[cell[b]], last);
      others[place] = b;
    }
    uint64_t by_place[CORNERS];
    FOR(place, CORNERS)
    {
      int32_t path[CORNERS];
      FOR(k, CORNERS) path[k] = nodes[CORNERS * c + (k == place ? a : others[k - (k > place)])];
      double steps[D][D], squared = 0;
      FOR(k, D) FOR(i, D)
      {
        steps[k][i] = x[3 * (int64_t)path[k + 1] + i] - x[3 * (int64_t)path[k] + i];
        squared += steps[k][i] * steps[k][i];
      }
      double distortion = 1 / (determinant(steps) * determinant(steps));
      FOR(k, D) distortion *= squared;
      by_place[place] = fmin(distortion * distortion, 0x1p40); /* the worst cells count most */
    }
    FOR(trial, last + 1)
    {
      int place = 0, clash = 0;
      FOR(k, D)
      {
        place += maubach_key(colours[cell[others[k]]], last) < maubach_key(trial, last);
        clash |= colours[cell[others[k]]] == trial;
      }
      costs[(last + 1) * cell[a] + trial] += clash ? (uint64_t)1 << 52 : by_place[place];
    }
  }
}
