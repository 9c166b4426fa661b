cmake_minimum_required(VERSION 3.18...3.30)
project(krylovqr LANGUAGES CXX)

set(CMAKE_CXX_STANDARD 17)
find_package(Python 3.11 REQUIRED COMPONENTS Interpreter Development.Module)
find_package(nanobind CONFIG REQUIRED)
find_package(Threads REQUIRED)

file(GLOB sources CONFIGURE_DEPENDS krylovqr/_backends/cpu/kernels/*.cpp)

# One module per instruction set, so that no code built for a wide one can run on a narrow one.
function(add_kernels instruction_set)
  set(name _kernels_${instruction_set})
  nanobind_add_module(${name} NOMINSIZE NB_DOMAIN krylovqr_${instruction_set} ${sources})
  target_compile_definitions(${name} PRIVATE MODULE_NAME=${name})
  target_compile_options(${name} PRIVATE -O3 -ffp-contract=fast -Wno-psabi ${ARGN})
  target_link_libraries(${name} PRIVATE Threads::Threads)
  install(TARGETS ${name} LIBRARY DESTINATION krylovqr/_backends/cpu)
endfunction()

add_kernels(portable)
if(CMAKE_SYSTEM_PROCESSOR MATCHES "x86_64|AMD64")
  add_kernels(avx2 -mavx2 -mfma)
  add_kernels(avx512 -mavx2 -mfma -mavx512f -mavx512dq -mavx512vl)
endif()
