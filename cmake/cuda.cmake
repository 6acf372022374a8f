# Adds the CUDA kernels to the module _native, as CEPFAST_CUDA asks.

string(TOUPPER "${CEPFAST_CUDA}" wanted)
if(NOT wanted MATCHES "^(AUTO|ON|OFF|1|0|TRUE|FALSE)$")
  message(FATAL_ERROR "CEPFAST_CUDA is '${CEPFAST_CUDA}'; it must be AUTO, ON or OFF.")
elseif(NOT wanted)
  return()
endif()

include(CheckLanguage)
check_language(CUDA)
if(NOT CMAKE_CUDA_COMPILER)
  unset(CMAKE_CUDA_COMPILER CACHE)
  set(problem "no working nvcc was found. Put nvcc on PATH or name it in CUDACXX.")
else()
  if(NOT DEFINED CMAKE_CUDA_ARCHITECTURES AND "$ENV{CUDAARCHS}" STREQUAL "")
    # Turing to Blackwell, as far as this nvcc goes, and PTX for whatever comes after.
    execute_process(COMMAND ${CMAKE_CUDA_COMPILER} --list-gpu-code OUTPUT_VARIABLE known)
    foreach(architecture 75 80 86 89 90 100 120)
      if(known MATCHES "sm_${architecture}\n")
        list(APPEND CMAKE_CUDA_ARCHITECTURES ${architecture}-real)
        set(newest ${architecture})
      endif()
    endforeach()
    list(APPEND CMAKE_CUDA_ARCHITECTURES ${newest}-virtual)
  endif()
  enable_language(CUDA)
  if(CMAKE_CUDA_COMPILER_VERSION VERSION_LESS 12)
    set(problem "nvcc is version ${CMAKE_CUDA_COMPILER_VERSION}. Install CUDA 12 or 13.")
  endif()
endif()

if(problem AND wanted STREQUAL "AUTO")
  message(STATUS "Building cepfast without CUDA: ${problem}")
  return()
elseif(problem)
  message(FATAL_ERROR "CEPFAST_CUDA is ON, but ${problem}")
endif()

add_library(cepfast_cuda STATIC csrc/cuda/backend.cu csrc/cuda/float.cu csrc/cuda/double.cu
  csrc/cuda/ofdm.cu)
set_target_properties(cepfast_cuda PROPERTIES
  CUDA_STANDARD 17 CUDA_RUNTIME_LIBRARY Static CUDA_VISIBILITY_PRESET hidden)
target_compile_definitions(cepfast_cuda PRIVATE CEPFAST_DEVICE_CODE)
target_compile_options(cepfast_cuda PRIVATE -Xfatbin=-compress-all)
target_include_directories(cepfast_cuda PRIVATE csrc)

target_link_libraries(_native PRIVATE cepfast_cuda cepfast_cpu)
set_target_properties(_native PROPERTIES CUDA_RUNTIME_LIBRARY Static)
# Keeps our cudart's symbols apart from those of the one that torch loads.
target_link_options(_native PRIVATE LINKER:--exclude-libs,ALL)
string(REPLACE ";" " " architectures "${CMAKE_CUDA_ARCHITECTURES}")
set_property(SOURCE csrc/python/module.cpp APPEND PROPERTY COMPILE_DEFINITIONS
  CEPFAST_CUDA_ARCHITECTURES="${architectures}")
