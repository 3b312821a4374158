import { dirname, join, relative, resolve } from 'node:path'
import { build, type Plugin } from 'esbuild'
import manifest from '../package.json' with { type: 'json' }
import { nodeBundle } from './node-bundle.ts'
import { packagesIn } from './notices.ts'

const root = join(import.meta.dirname, '..')
const standIns = join(root, 'simulations/faults/stand-ins')

function standInFor(path: string, importer: string, realCrypto: boolean): string | undefined {
  const from = relative(root, importer)
  const wanted = path.startsWith('.') ? relative(root, resolve(dirname(importer), path)) : path
  if (importer.startsWith(standIns)) return undefined
  if (wanted === 'crypto/audit/delegation.ts') return 'delegation.ts'
  if (realCrypto) return undefined
  if (wanted === 'node:crypto' && from === 'crypto/hash.ts') return 'sha256.ts'
  if (wanted === 'cborg')
    return ['crypto/record.ts', 'simulations/faults/wire.ts'].includes(from) ? 'cbor.ts' : undefined
  if (wanted === 'crypto/threshold/curve.ts' && from.startsWith('crypto/threshold/')) return 'curve.ts'
  return wanted === 'node:crypto' && from === 'crypto/signature.ts' ? 'ed25519.ts' : undefined
}

/**
 * Bundles the fault simulator with the production code that it runs. In one file a dynamic import waits for no disk,
 * so it cannot change the order of events. The stand-ins go in here, and the product has no switch for them.
 * Returns the folders of the packages in it.
 */
export async function bundleSimulator(outfile: string, realCrypto: boolean, plugins: Plugin[] = []): Promise<string[]> {
  const swap: Plugin = {
    name: 'stand-ins',
    setup({ onResolve }) {
      onResolve({ filter: /(curve|delegation)\.ts$|^(node:crypto|cborg)$/ }, ({ path, importer }) => {
        const standIn = standInFor(path, importer, realCrypto)
        return standIn ? { path: join(standIns, standIn) } : undefined
      })
    },
  }
  const { metafile } = await build({
    ...nodeBundle,
    absWorkingDir: root,
    entryPoints: ['simulations/faults/run.ts'],
    outfile,
    inject: realCrypto ? [] : [join(standIns, 'abort.ts')],
    // Only these are installed beside the package.
    external: Object.keys(manifest.dependencies),
    plugins: [swap, ...plugins],
  })
  return packagesIn(metafile, root)
}
