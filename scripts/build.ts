import { execFileSync } from 'node:child_process'
import { rmSync, writeFileSync } from 'node:fs'
import { join } from 'node:path'
import { build } from 'esbuild'
import { present } from '../crypto/errors.ts'
import { assemble, inWebAssembly } from './assemble.ts'
import { bundlePage } from './bundle-page.ts'
import { bundleSimulator } from './bundle-simulator.ts'
import { writeLibraryEntry, writeLibraryTypes } from './library-entry.ts'
import { nodeBundle } from './node-bundle.ts'
import { noticesFor, packagesIn } from './notices.ts'

const root = join(import.meta.dirname, '..')
const dist = join(root, 'dist')

assemble(join(root, 'crypto/erasure/assembly/kernel.ts'))
assemble(join(root, 'crypto/assembly/gear.ts'))
const inPage = await bundlePage(root)

rmSync(dist, { recursive: true, force: true })
const [{ metafile }, ...inSimulators] = await Promise.all([
  build({
    ...nodeBundle,
    absWorkingDir: root,
    entryPoints: [
      'cli/main.ts',
      'cli/commands/simulate/worker.ts',
      'cli/commands/simulate/faults-worker.ts',
      'owner-client/index.ts',
    ],
    outbase: '.',
    outdir: 'dist',
    chunkNames: 'shared/[name]-[hash]',
    splitting: true,
    external: ['koffi'],
  }),
  bundleSimulator(join(dist, 'faults/quick.js'), false),
  bundleSimulator(join(dist, 'faults/real.js'), true),
])
writeLibraryEntry(dist, present(metafile.outputs['dist/owner-client/index.js']).exports)

const bundled = [...packagesIn(metafile, root), ...inSimulators.flat(), ...inPage, ...inWebAssembly]
writeFileSync(join(dist, 'THIRD-PARTY-NOTICES.txt'), noticesFor(bundled))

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
  writeLibraryTypes(dist)
}
