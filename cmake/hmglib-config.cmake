# What find_package(hmglib) reads. It defines the target hmglib::hmglib.
include(CMakeFindDependencyMacro)
find_dependency(Threads)
include("${CMAKE_CURRENT_LIST_DIR}/hmglib-targets.cmake")

# A build with the CUDA back end names the CUDA runtime, and perhaps MAGMA, by their paths. Those
# that are not in the same place on this machine are looked up again.
function(_hmglib_relocate_libraries)
  get_target_property(libraries hmglib::hmglib INTERFACE_LINK_LIBRARIES)
  set(relocated)
  foreach(library IN LISTS libraries)
    if(library MATCHES "^(\\$<LINK_ONLY:)?(/[^>]+)" AND NOT EXISTS "${CMAKE_MATCH_2}")
      get_filename_component(name "${CMAKE_MATCH_2}" NAME)
      string(MAKE_C_IDENTIFIER "HMGLIB_${name}" variable)
      find_library(${variable} "${name}"
                   HINTS ${CUDAToolkit_ROOT} ${MAGMA_ROOT} ${CMAKE_CUDA_IMPLICIT_LINK_DIRECTORIES}
                         ENV CUDAToolkit_ROOT ENV CUDA_PATH ENV MAGMA_ROOT
                   PATHS /usr/local/cuda /usr/local/magma PATH_SUFFIXES lib64 lib)
      if(NOT ${variable})
        set(hmglib_FOUND FALSE PARENT_SCOPE)
        set(hmglib_NOT_FOUND_MESSAGE
            "hmglib was built with ${name}, which was not found: set ${variable} to its path"
            PARENT_SCOPE)
        return()
      endif()
      set(library "${${variable}}")
    endif()
    list(APPEND relocated "${library}")
  endforeach()
  set_target_properties(hmglib::hmglib PROPERTIES INTERFACE_LINK_LIBRARIES "${relocated}")
endfunction()
_hmglib_relocate_libraries()
