import type { Command } from 'commander'
import { defaultHome, readDeviceKeys } from '../../owner-client/device/home.ts'
import { escrowNameOf } from '../../protocol/recovery/records.ts'
import { parseThreshold, type Threshold } from '../arguments.ts'
import { type HealFlags, healOptionsOf, withHealFlags } from '../healing.ts'
import { report } from '../output.ts'
import { passphraseSource, readSecret, recoveryCodeSource } from '../secret.ts'
import { deviceOptions } from './init.ts'

export function register(program: Command): void {
  const command = program
    .command('recovery')
    .description('recover with a name and a passphrase in place of the recovery code')
    .command('set')
    .description('escrow your root key on the key servers, or move it; reads STREW_RECOVERY_CODE and STREW_PASSPHRASE')
    .requiredOption('--name <name>', 'what you will give to `strew recover --name`', escrowNameOf)
    .option('--threshold <t/m>', 'any t of m key servers open it (default: 3/5)', parseThreshold)
  withHealFlags(command, ' (default: as before, or any)')
    .option('--json', 'print JSON')
    .action(
      async ({
        name,
        threshold,
        json,
        ...flags
      }: HealFlags & { name: string; threshold?: Threshold; json?: boolean }) => {
        // A home with no device is reported before any secret is asked for.
        await readDeviceKeys(defaultHome())
        const recoveryCode = await readSecret(recoveryCodeSource)
        const passphrase = await readSecret({ ...passphraseSource, confirm: true })
        const { setEscrow } = await import('../../owner-client/recover.ts')
        report(
          { json },
          await setEscrow({ recoveryCode, name, passphrase, threshold, ...healOptionsOf(flags) }, deviceOptions),
          (set) => [
            `Your root key is escrowed as "${set.name}". Any ${set.threshold} of ${set.keyServerNames.join(', ')} open it.`,
            'On a new machine, give that name to `strew recover INVITE --name`. Keep the recovery code too.',
          ],
        )
      },
    )
}
