#include <algorithm>

#include "backends/batched/cuda/spectral/schedule.cuh"

namespace hmglib::gpu {
namespace {

// A choice: levels share a launch up to about the tasks that a device runs at once. A larger one
// gets its own, with no more shared memory than its own planes need.
constexpr Index kSharedLaunch = 4096;
// A stray point's leaf may meet most of all points, which would keep one warp busy long after the
// rest. So they are cut into bands. Choices: the shortest takes about 50 µs, and longer ones serve
// while there are tasks enough to fill a device many times.
constexpr double kShortestBand = 512, kNearTasks = 1 << 16;

/// Lays tables end to end, for a single upload. It is run twice: to measure, and then with the
/// address that they will have.
class Packer {
 public:
  explicit Packer(const double* destination) : destination_(destination) {}

  const double* add(const std::vector<double>& table) {
    const Index start = length(values);
    values.insert(values.end(), table.begin(), table.end());
    values.resize(round_up(length(values), kQuad));
    return destination_ ? destination_ + start : nullptr;
  }

  Map add(const spectral::AxisMap& map) {
    return {add(map.entries),
            add(map.transposed),
            static_cast<int>(round_up(map.cols, kQuad)),
            static_cast<int>(round_up(map.rows, kQuad)),
            static_cast<int>(map.rows),
            static_cast<int>(map.cols)};
  }

  std::vector<double> values;

 private:
  const double* destination_;
};

/// The highest order of a level's boxes, or 0 beyond the last level.
Index order_on(const DevicePlan& plan, Index level) {
  return level < length(plan.levels) ? plan.levels[level].tables.from_child[0].rows : 0;
}

void upload_tables(const DevicePlan& plan, const Formula& formula, Schedule& schedule) {
  std::vector<spectral::Waves::Slice> slices;
  const spectral::LevelTables* highest = &plan.levels[0].tables;
  for (const auto& level : plan.levels) {
    slices.insert(slices.end(), level.tables.waves.slices.begin(), level.tables.waves.slices.end());
    if (level.tables.from_child[0].rows > highest->from_child[0].rows) highest = &level.tables;
  }
  schedule.slices = Array<spectral::Waves::Slice>(slices);

  std::vector<LevelView> views;
  const auto pack = [&](const double* destination) {
    Packer packer(destination);
    schedule.view.one = packer.add(spectral::AxisMap(1, 1, [](Index, Index) { return 1.0; }));
    for (int half = 0; half < 2; ++half) {
      schedule.view.from_child[half] = packer.add(highest->from_child[half]);
    }
    views.clear();
    Index boxes = 0, slice = 0;
    for (const auto& level : plan.levels) {
      const spectral::Waves& waves = level.tables.waves;
      LevelView& view = views.emplace_back();
      view.boxes = level.boxes.data();
      view.neighbours = level.neighbours.data();
      view.first = std::exchange(boxes, boxes + level.boxes.size());
      view.side = level.tables.side;
      for (int place = 0; place < 3; ++place) view.waves[place] = packer.add(waves.maps[place]);
      view.slices = schedule.slices.data() + std::exchange(slice, slice + length(waves.slices));
      view.weights = packer.add(waves.weights);
      view.slice_count = static_cast<int>(waves.slices.size());
      view.wave_count = length(waves.weights);
      view.near = level.tables.near;
      view.near.formula = formula;
      std::copy_n(view.near.coefficients, view.near.terms, view.rounded);
    }
    return std::move(packer.values);
  };
  schedule.tables = Array<double>::uninitialised(length(pack(nullptr)));
  const std::vector<double> values = pack(schedule.tables.data());
  upload(schedule.tables.data(), values.data(), values.size() * sizeof(double));
  schedule.levels = Array<LevelView>(views);
  schedule.view.root = plan.root;
  schedule.view.levels = schedule.levels.data();
  schedule.view.level_count = static_cast<int>(views.size());
}

/// The box with this number among those of all levels.
HMGLIB_INLINE BoxId box_numbered(const PlanView& plan, Index number) {
  std::int32_t level = plan.level_count - 1;
  while (plan.levels[level].first > number) --level;
  return {level, static_cast<std::int32_t>(number - plan.levels[level].first)};
}

enum class Step { expansion, plane, wave_slice, near_rows, near_cols };

/// The points of the other side that a box and its ancestors meet directly.
HMGLIB_INLINE Index all_met_directly(const PlanView& plan, BoxId at, int other_side) {
  const int slots = static_cast<int>(spectral::power(3, plan.root.dimension));
  Index count = 0;
  for (; at.level >= 0; at = {at.level - 1, plan.box(at.level, at.box).parent}) {
    for (int slot = 0; slot < slots; ++slot) {
      count += met_directly(plan.levels[at.level], at.box, slot, slots, other_side).size();
    }
  }
  return count;
}

HMGLIB_INLINE Index tasks_of(Step step, const PlanView& plan, BoxId at, Index band) {
  const int level = at.level;
  const Box& box = plan.box(level, at.box);
  const int dimension = plan.root.dimension;
  switch (step) {
    case Step::expansion:
      if (box.order == 0 || !holds_points(plan, level, box)) return 0;
      return divide_up(spectral::tensor_size(box.order, dimension), kWarp * kQuad);
    case Step::plane:
      return dimension == 3 ? box.order : box.order > 0;
    case Step::wave_slice:
      return box.waves >= 0 ? plan.levels[level].slice_count : 0;
    default:
      const bool finest = box.role == Role::leaf ||
                          (box.role == Role::split &&
                           (!box.octants || plan.box(level + 1, box.child).role == Role::cell));
      if (!finest) return 0;
      const int side = step == Step::near_cols;
      return divide_up(points_in(box, side).size(), kWarp) *
             divide_up(all_met_directly(plan, at, 1 - side), band);
  }
}

struct TaskList {
  Array<Task> tasks;
  std::vector<Index> starts;  ///< of each level's, and their total
};

TaskList list_tasks(Step step, const PlanView plan, Index boxes, Index band) {
  const auto firsts = offsets(boxes, [=] HMGLIB_HD(Index number) {
    const BoxId at = box_numbered(plan, number);
    return tasks_of(step, plan, at, band);
  });
  const Index* const first = firsts.data();
  TaskList list;
  list.starts = tabulate<Index>(plan.level_count + 1, [=] HMGLIB_HD(Index level) {
                  return first[level < plan.level_count ? plan.levels[level].first : boxes];
                }).to_host();
  list.tasks = tabulate<Task>(list.starts.back(), [=] HMGLIB_HD(Index t) {
    const Index number = locate(first, boxes, t);
    const BoxId at = box_numbered(plan, number);
    return Task{at.level, at.box, static_cast<std::int32_t>(t - first[number]),
                static_cast<std::int32_t>(first[number + 1] - first[number])};
  });
  return list;
}

/// For each point of a side, the finest box around it that has moments. Its level is -1 if none
/// has.
Array<BoxId> find_holders(const PlanView plan, int side, Index points) {
  return tabulate<BoxId>(points, [=] HMGLIB_HD(Index i) {
    BoxId holder{-1, 0};
    for (std::int32_t level = 0, b = 0;; ++level) {
      const Box& box = plan.box(level, b);
      if (box.order > 0) holder = {level, b};
      if (!box.octants) return holder;
      for (b = box.child; points_in(plan.box(level + 1, b), side).end <= i;) ++b;
    }
  });
}

/// For a level's tasks, whose planes have at most `side` numbers along each axis.
PlaneLaunch launch_on(const TaskList& list, Index level, Index side, int dimension) {
  const Index plane = spectral::plane_size(side, dimension);
  return {list.tasks.data() + list.starts[level], list.starts[level + 1] - list.starts[level],
          static_cast<int>(std::min(round_up(plane / kQuad, kWarp), PlaneLaunch::kMostThreads)),
          plane};
}

void plan_launches(const DevicePlan& plan, const TaskList& planes, const TaskList& slices,
                   Schedule& schedule) {
  const int dimension = plan.root.dimension;
  for (Index level = 0; level < length(plan.levels); ++level) {
    const Index order = order_on(plan, level), child_order = order_on(plan, level + 1);
    const Index parent_order = level > 0 ? order_on(plan, level - 1) : 0;
    if (planes.starts[level + 1] == planes.starts[level]) continue;
    if (planes.starts[level + 1] < planes.starts.back()) {
      schedule.up.insert(schedule.up.begin(),
                         launch_on(planes, level, std::max(order, child_order), dimension));
    }
    schedule.down.push_back(launch_on(planes, level, std::max(order, parent_order), dimension));

    const Index waves = plan.levels[level].tables.waves.maps[0].rows;
    const PlaneLaunch next = launch_on(slices, level, std::max(order, waves), dimension);
    if (next.count == 0) continue;
    PlaneLaunch* const last = schedule.across.empty() ? nullptr : &schedule.across.back();
    if (last && last->count + next.count <= kSharedLaunch && last->spills() == next.spills()) {
      *last = {last->tasks, last->count + next.count, std::max(last->threads, next.threads),
               std::max(last->plane, next.plane)};
    } else {
      schedule.across.push_back(next);
    }
  }
  for (const auto* launches : {&schedule.up, &schedule.across, &schedule.down}) {
    for (const PlaneLaunch& each : *launches) {
      if (each.spills())
        schedule.spilled = std::max(schedule.spilled, 2 * each.plane * each.blocks());
    }
  }
}

}  // namespace

Schedule make_schedule(const DevicePlan& plan, const Formula& formula, Index rows, Index cols,
                       bool square) {
  Schedule schedule;
  upload_tables(plan, formula, schedule);
  Index boxes = 0;
  for (const auto& level : plan.levels) boxes += level.boxes.size();
  const auto band = static_cast<Index>(
      std::max(2 * plan.totals.near_pairs / (kWarp * kNearTasks), kShortestBand));
  const auto list = [&](Step step) { return list_tasks(step, schedule.view, boxes, band); };

  schedule.near_pairs = plan.totals.near_pairs;
  if (schedule.near_pairs > 0) {
    schedule.near[0] = list(Step::near_rows).tasks;
    if (!square) schedule.near[1] = list(Step::near_cols).tasks;
  }
  schedule.moments_and_waves = plan.totals.workspace;
  if (schedule.moments_and_waves == 0) return schedule;
  schedule.expansions = list(Step::expansion).tasks;
  schedule.holders[0] = find_holders(schedule.view, 0, rows);
  if (!square) schedule.holders[1] = find_holders(schedule.view, 1, cols);
  TaskList planes = list(Step::plane), slices = list(Step::wave_slice);
  plan_launches(plan, planes, slices, schedule);
  schedule.planes = std::move(planes.tasks);
  schedule.wave_slices = std::move(slices.tasks);
  return schedule;
}

}  // namespace hmglib::gpu
