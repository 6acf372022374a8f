# The library cepfast_cpu: the kernels once per instruction set, their dispatch and threads.

if(NOT CMAKE_CXX_COMPILER_ID MATCHES "GNU|Clang" OR MSVC)
  message(FATAL_ERROR "cepfast needs GCC or Clang, for their vector types. On Windows, use WSL.")
endif()

set(CMAKE_CXX_STANDARD 17)
set(CMAKE_CXX_STANDARD_REQUIRED ON)
set(CMAKE_CXX_VISIBILITY_PRESET hidden)
set(CMAKE_POSITION_INDEPENDENT_CODE ON)
# The kernels are vectorised and unrolled by hand; -O3 builds for longer and measures no faster.
set(CMAKE_CXX_FLAGS_RELEASE "-O2 -DNDEBUG")

set(csrc ${CMAKE_CURRENT_LIST_DIR}/../csrc)
add_library(cepfast_cpu STATIC ${csrc}/chunks.cpp ${csrc}/describe.cpp ${csrc}/cpu/backend.cpp
  ${csrc}/cpu/multipath.cpp ${csrc}/cpu/threads.cpp ${csrc}/cpu/watch.cpp
  ${csrc}/cpu/ofdm.cpp ${csrc}/ofdm/schedule.cpp)
target_include_directories(cepfast_cpu PUBLIC ${csrc})

find_package(Threads REQUIRED)
target_link_libraries(cepfast_cpu PUBLIC Threads::Threads)
# torch ships GCC's OpenMP runtime on Linux. A second kind of runtime in one process is unsafe.
if(CMAKE_SYSTEM_NAME STREQUAL "Linux" AND CMAKE_CXX_COMPILER_ID STREQUAL "GNU")
  find_package(OpenMP COMPONENTS CXX)
  if(OpenMP_CXX_FOUND)
    target_link_libraries(cepfast_cpu PUBLIC OpenMP::OpenMP_CXX)
  endif()
endif()

function(cepfast_add_kernels target vector_bytes)
  add_library(kernels_${target} OBJECT ${csrc}/cpu/kernels.cpp ${csrc}/cpu/ofdm_kernels.cpp)
  target_include_directories(kernels_${target} PRIVATE ${csrc})
  target_compile_definitions(kernels_${target} PRIVATE
    CEPFAST_TARGET=${target} CEPFAST_VECTOR_BYTES=${vector_bytes})
  target_compile_options(kernels_${target} PRIVATE
    -Wall -Wextra -Wno-psabi -ffp-contract=off -fno-math-errno ${ARGN})
  target_sources(cepfast_cpu PRIVATE $<TARGET_OBJECTS:kernels_${target}>)
endfunction()

# The tests set this, to run one build of the kernels as the only one: "<vector bytes>;<flags>".
if(CEPFAST_SOLE_KERNELS)
  cepfast_add_kernels(baseline ${CEPFAST_SOLE_KERNELS})
  return()
endif()

cepfast_add_kernels(baseline 16)  # SSE2 or NEON
if(CMAKE_SYSTEM_PROCESSOR MATCHES "x86_64|AMD64|amd64")
  cepfast_add_kernels(avx2 32 -mavx2 -mfma)
  cepfast_add_kernels(avx512 64 -mavx512f -mavx512dq -mfma)
  target_compile_definitions(cepfast_cpu PRIVATE CEPFAST_X86_TARGETS)
endif()
