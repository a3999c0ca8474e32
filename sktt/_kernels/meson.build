vector_paths = {'portable': ['-DSKTT_LANES=2']}
if host_machine.cpu_family() == 'x86_64'
  vector_paths += {
    'avx2': ['-DSKTT_LANES=4', '-mavx2', '-mfma'],
    'avx512': ['-DSKTT_LANES=8', '-mavx512f', '-mavx512vl', '-mavx512dq', '-mfma'],
  }
  if get_option('vector_paths') == 'native'
    best = 'portable'
    cpp = meson.get_compiler('cpp')
    foreach name, macro : {'avx2': '__AVX2__', 'avx512': '__AVX512VL__'}
      if cpp.get_define(macro, args: '-march=native') != ''
        best = name
      endif
    endforeach
    vector_paths = {best: vector_paths[best]}
  endif
endif

dispatch_args = []
tables = []
foreach name, flags : vector_paths
  dispatch_args += '-DSKTT_WITH_' + name
  tables += static_library(
    name, 'vector/table.cpp',
    cpp_args: flags + [
      '-DSKTT_TABLE=sktt_' + name, '-DSKTT_NAME="@0@"'.format(name), '-ffp-contract=fast',
      '-fno-math-errno', '-fno-exceptions', '-fno-rtti',
    ],
    gnu_symbol_visibility: 'hidden',
  )
endforeach
vector = static_library(
  'vector', 'vector/dispatch.cpp',
  cpp_args: dispatch_args, link_with: tables, gnu_symbol_visibility: 'hidden',
)

checks = get_option('boundscheck') ? 'True' : 'False'
directives = [
  '-Xlanguage_level=3', '-Xwraparound=False', '-Xcdivision=True', '-Xauto_pickle=False',
  '-Xbinding=False', '--shared=sktt._kernels.shared',
  '-Xboundscheck=' + checks, '-Xinitializedcheck=' + checks, '-I', meson.project_source_root(),
]

# Each module would otherwise compile its own copy of the memory views, which is most of its code.
shared = custom_target(
  output: 'shared.c',
  command: [meson.get_compiler('cython').cmd_array(), '--generate-shared=@OUTPUT@'],
)
py.extension_module('shared', shared, override_options: ['optimization=1'], subdir: 'sktt/_kernels', install: true)

# Most of what Cython writes is glue, on which GCC spends twice as long at -O3. With these options
# the loops run as fast at -O1. `normal` keeps -O3 for its scalar loops over the samples.
loop_options = [
  '-ftree-vectorize', '-fvect-cost-model=dynamic', '-fstrict-aliasing', '-finline-small-functions',
  '-funswitch-loops', '-falign-loops', '-fversion-loops-for-strides',
]
can_spare = meson.get_compiler('c').get_id() == 'gcc' and meson.get_compiler('c').has_multi_arguments(loop_options)

foreach name : [
  'chain', 'design', 'dispatch', 'draws', 'functions', 'gibbs', 'gibbs_prior', 'gibbs_slices',
  'normal', 'objective', 'process', 'product', 'rows', 'samples', 'series', 'sweep', 'team',
]
  spares = can_spare and name != 'normal'
  py.extension_module(
    name, name + '.pyx',
    cython_args: directives,
    dependencies: openmp,
    c_args: spares ? loop_options : [],
    override_options: spares ? ['optimization=1'] : [],
    link_with: name == 'dispatch' ? vector : [],
    subdir: 'sktt/_kernels',
    install: true,
  )
endforeach
