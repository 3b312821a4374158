import type { Command } from 'commander'
import { parseRemote } from './arguments.ts'
import { counted } from './files.ts'
import { report } from './output.ts'
import { progressBar } from './progress.ts'
import { withVault } from './with-client.ts'

/** `cp` and `mv` differ in one word. */
export function registerCopyOrMove(program: Command, name: 'cp' | 'mv'): void {
  const [verb, done] = name === 'cp' ? (['copy', 'Copied'] as const) : (['move', 'Moved'] as const)
  program
    .command(name)
    .description(`${verb} a file, or a folder's contents; within a vault no data moves`)
    .argument('<vault:from>')
    .argument('<vault:to>')
    .option('-r, --recursive', 'accepted, and not needed for a folder')
    .option('--json', 'print JSON')
    .action(async (source: string, destination: string, options: { json?: boolean }) => {
      const [from, to] = [parseRemote(source), parseRemote(destination)]
      const files = await withVault(from.vault, async (vault, signal, client) => {
        const into = to.vault === from.vault ? vault : await client.currentVault(to.vault)
        return vault[verb](from.path, to.path, { into, signal, ...progressBar('copying') })
      })
      report(options, { files }, () => [`${done} ${counted(files, 'file')}.`])
    })
}
