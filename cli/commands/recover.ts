import type { Command } from 'commander'
import { invitationFile } from '../../network/membership/invitation.ts'
import { escrowNameOf } from '../../protocol/recovery/records.ts'
import { acceptsExpired } from '../accept-expired.ts'
import { formatTime } from '../files.ts'
import { report } from '../output.ts'
import { passphraseSource, readSecret, recoveryCodeSource } from '../secret.ts'
import { deviceOptions, readInvitation } from './init.ts'

interface Options {
  name?: string
  barOtherDevices?: boolean
  json?: boolean
}

export function register(program: Command): void {
  program
    .command('recover')
    .description('make this a device of an existing user, from STREW_RECOVERY_CODE or from a name and a passphrase')
    .argument('<invite>', 'any invitation to the network, used or not, or - for standard input')
    .option('--name <name>', 'the name given to `strew recovery set`; reads STREW_PASSPHRASE', escrowNameOf)
    .option('--bar-other-devices', 'shut all your other devices out of every vault, for good')
    .option('--json', 'print JSON')
    .action(async (invite: string, { name, barOtherDevices, json }: Options) => {
      const invitation = await readInvitation(invite)
      // Nobody should type 24 words only to hear that the file is wrong.
      invitationFile.parse(invitation)
      const secret =
        name === undefined
          ? { recoveryCode: await readSecret(recoveryCodeSource) }
          : { name, passphrase: await readSecret(passphraseSource) }
      const { recoverClient } = await import('../../owner-client/recover.ts')
      const recovered = await recoverClient(invitation, secret, {
        ...deviceOptions,
        barOtherDevices,
        acceptExpired: acceptsExpired(),
      })
      report({ json }, recovered, ({ user, device, vaults, removedVaults }) => [
        `user    ${user}`,
        `device  ${device}`,
        `vaults  ${vaults.join(', ') || '(none)'}`,
        ...removedVaults.map(
          ({ label, purgeAtMs }) =>
            `"${label}" was removed, and its data is freed at ${formatTime(purgeAtMs)}. \`strew vault restore\` brings it back.`,
        ),
        ...(barOtherDevices
          ? [
              '',
              'Your other devices are barred. See what they did with `strew log VAULT` and `strew members VAULT`.',
              'To undo it, run `strew vault rescue VAULT --before TIME` within 7 days of the theft.',
            ]
          : []),
      ])
    })
}
