// What the driver tells counting.cpp.
#pragma once

namespace cepfast::cuda {
extern thread_local char shared_memory[];
}

namespace emulation {

// Names a part of global memory, which begins on a sector, until the counts are next written.
void count_sectors(const char* name, const char* begin, const char* end);

// A line for each instruction and kind of memory: its address; "code", "shared" or a part's name;
// the requests; and the least and the actual number of their passes or sectors.
void write_counts(const char* path);

}  // namespace emulation
