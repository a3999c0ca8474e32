vector_paths = {'portable': ['-DSKTT_LANES=2']}
dispatch_args = []
if host_machine.cpu_family() == 'x86_64'
  vector_paths += {
    'avx2': ['-DSKTT_LANES=4', '-mavx2', '-mfma'],
    'avx512': ['-DSKTT_LANES=8', '-mavx512f', '-mavx512vl', '-mavx512dq', '-mfma'],
  }
  dispatch_args += '-DSKTT_X86'
endif

tables = []
foreach name, flags : vector_paths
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
  '-Xboundscheck=' + checks, '-Xinitializedcheck=' + checks, '-I', meson.project_source_root(),
]

foreach name : [
  'chain', 'dispatch', 'draws', 'gibbs', 'normal', 'objective', 'rows', 'samples', 'series',
  'sweep',
]
  py.extension_module(
    name, name + '.pyx',
    cython_args: directives,
    dependencies: openmp,
    link_with: name == 'dispatch' ? vector : [],
    subdir: 'sktt/_kernels',
    install: true,
  )
endforeach
