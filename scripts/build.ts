import { execFileSync } from 'node:child_process'
import { rmSync } from 'node:fs'
import { join } from 'node:path'
import { build } from 'esbuild'
import { assemble } from './assemble.ts'
import { bundlePage } from './bundle-page.ts'
import { bundleSimulator } from './bundle-simulator.ts'

const root = join(import.meta.dirname, '..')

assemble(join(root, 'crypto/erasure/assembly/kernel.ts'))
assemble(join(root, 'crypto/assembly/gear.ts'))
await bundlePage(root)

rmSync(join(root, 'dist'), { recursive: true, force: true })
await build({
  absWorkingDir: root,
  entryPoints: ['cli/main.ts', 'cli/commands/simulate/worker.ts', 'owner-client/index.ts'],
  outbase: '.',
  outdir: 'dist',
  chunkNames: 'chunks/[name]-[hash]',
  bundle: true,
  splitting: true,
  format: 'esm',
  platform: 'node',
  target: 'node24',
  external: ['koffi'],
  // CommonJS dependencies call `require` for Node's own modules.
  banner: {
    js: "import { createRequire as requireFrom } from 'node:module'; const require = requireFrom(import.meta.url);",
  },
  logLevel: 'warning',
})

await bundleSimulator(join(root, 'dist/faults/quick.js'), false)
await bundleSimulator(join(root, 'dist/faults/real.js'), true)

if (process.argv.includes('--types')) {
  const tsc = join(root, 'node_modules', 'typescript', 'bin', 'tsc')
  const flags = [
    '--noEmit',
    'false',
    '--declaration',
    '--emitDeclarationOnly',
    '--stripInternal',
    '--outDir',
    'dist/types',
  ]
  execFileSync(process.execPath, [tsc, ...flags], { cwd: root, stdio: 'inherit' })
}
