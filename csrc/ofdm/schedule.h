// Plans an OFDM job, and lists its steps for a back end to run.
#pragma once

#include <functional>

#include "ofdm/plan.h"

namespace cepfast {

// Cuts the job into waves too.
Plan make_plan(Job& job, const Shape& shape);

// Stops if `run` returns false.
void for_each_stage(const Job& job, const Plan& plan, const std::function<bool(const Stage&)>& run);

}  // namespace cepfast
