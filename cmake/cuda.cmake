# Adds the CUDA kernels to the module _native, as CEPFAST_CUDA asks. Sets `architectures`, or else
# `problem`: pip hides the build's output, so the module keeps the reason.
include(${CMAKE_CURRENT_LIST_DIR}/nvcc.cmake)

string(TOUPPER "${CEPFAST_CUDA}" wanted)
if(NOT wanted MATCHES "^(AUTO|ON|OFF|1|0|TRUE|FALSE)$")
  message(FATAL_ERROR "CEPFAST_CUDA is '${CEPFAST_CUDA}'; it must be AUTO, ON or OFF.")
elseif(NOT wanted)
  set(problem "CEPFAST_CUDA was OFF.")
  return()
endif()

cepfast_find_nvcc(${CMAKE_CURRENT_BINARY_DIR})
if(problem AND wanted STREQUAL "AUTO")
  message(STATUS "Building cepfast without CUDA: ${problem}")
  return()
elseif(problem)
  message(FATAL_ERROR "CEPFAST_CUDA is ON, but ${problem}")
endif()

set(CEPFAST_WITH_CUDA ON)
set(objects "")
# -O1 is for the code that launches the kernels; they are always fully optimised.
foreach(name complex64 backend)
  set(object ${CMAKE_CURRENT_BINARY_DIR}/cuda_${name}.o)
  add_custom_command(OUTPUT ${object} DEPENDS ${sources} VERBATIM
    COMMAND ${nvcc} -O1 -DNDEBUG -DCEPFAST_DEVICE_CODE -I${csrc} -Xfatbin=-compress-all
      -Xcompiler=-fPIC,-fvisibility=hidden -c ${csrc}/cuda/${name}.cu -o ${object})
  list(APPEND objects ${object})
endforeach()
add_library(cepfast_cuda STATIC ${objects})
set_target_properties(cepfast_cuda PROPERTIES LINKER_LANGUAGE CXX)
target_link_libraries(cepfast_cuda PRIVATE ${cudart} rt ${CMAKE_DL_LIBS})

target_link_libraries(_native PRIVATE cepfast_cuda cepfast_cpu)
# Keeps our cudart's symbols apart from those of the one that torch loads.
target_link_options(_native PRIVATE LINKER:--exclude-libs,ALL)
