import { dirname, join, relative, resolve } from 'node:path'
import { build, type Plugin } from 'esbuild'

const root = join(import.meta.dirname, '..')
const standIns = join(root, 'simulations/faults/stand-ins')

function standInFor(path: string, importer: string, realCrypto: boolean): string | undefined {
  const from = relative(root, importer)
  const wanted = path.startsWith('.') ? relative(root, resolve(dirname(importer), path)) : path
  if (importer.startsWith(standIns)) return undefined
  if (wanted === 'crypto/audit/delegation.ts') return 'delegation.ts'
  if (realCrypto) return undefined
  if (wanted === 'crypto/threshold/curve.ts' && from.startsWith('crypto/threshold/')) return 'curve.ts'
  return wanted === 'node:crypto' && from === 'crypto/signature.ts' ? 'ed25519.ts' : undefined
}

/**
 * Bundles the fault simulator with the production code that it runs. In one file a dynamic import waits for no disk,
 * so it cannot change the order of events. The stand-ins go in here, and the product has no switch for them.
 */
export async function bundleSimulator(outfile: string, realCrypto: boolean, plugins: Plugin[] = []): Promise<void> {
  const swap: Plugin = {
    name: 'stand-ins',
    setup({ onResolve }) {
      onResolve({ filter: /(curve|delegation)\.ts$|^node:crypto$/ }, ({ path, importer }) => {
        const standIn = standInFor(path, importer, realCrypto)
        return standIn ? { path: join(standIns, standIn) } : undefined
      })
    },
  }
  await build({
    absWorkingDir: root,
    entryPoints: ['simulations/faults/run.ts'],
    outfile,
    bundle: true,
    packages: 'external',
    format: 'esm',
    platform: 'node',
    target: 'node24',
    plugins: [swap, ...plugins],
    logLevel: 'warning',
  })
}
