import type { Vault } from '../../owner-client/index.ts'
import { parseRemote } from '../arguments.ts'
import { counted } from '../files.ts'
import { type JsonOption, report } from '../output.ts'
import { progressBar } from '../progress.ts'
import { withVault } from '../with-client.ts'
import { holdsFile } from './remote.ts'

async function bytesAt(vault: Vault, path: string): Promise<number> {
  if (await holdsFile(vault, path)) return (await vault.stat(path)).size
  let bytes = 0
  for await (const item of vault.browse(path, { recursive: true })) bytes += 'size' in item ? item.size : 0
  return bytes
}

/** Copies or moves one `VAULT:PATH` to another, and prints the result. */
export async function copyOrMove(verb: 'copy' | 'move', source: string, destination: string, options: JsonOption) {
  const [from, to] = [parseRemote(source), parseRemote(destination)]
  const files = await withVault(from.vault, async (vault, signal, client) => {
    const into = to.vault === from.vault ? vault : await client.currentVault(to.vault)
    const { onTotal, onProgress } = progressBar('copying')
    if (into !== vault) onTotal?.(await bytesAt(vault, from.path))
    return vault[verb](from.path, to.path, { into, signal, onProgress })
  })
  report(options, { files }, () => [`${verb === 'copy' ? 'Copied' : 'Moved'} ${counted(files, 'file')}.`])
}
