import type { Command } from 'commander'
import { InvalidError } from '../../../crypto/errors.ts'
import type { Client, RescueReport } from '../../../owner-client/index.ts'
import { collect, parseThreshold, parseVault, type Threshold } from '../../arguments.ts'
import { counted } from '../../files.ts'
import { report } from '../../output.ts'
import { readSecret, recoveryCodeSource } from '../../secret.ts'
import { withClient } from '../../with-client.ts'

interface Options {
  before: number | Date
  trust?: string[]
  threshold?: Threshold
  json?: boolean
}

/** An entry's number, or a time as `strew log` prints it. Without a zone it is UTC, as there. */
export function parseBefore(text: string): number | Date {
  if (/^\d{1,15}$/.test(text.trim())) return Number(text)
  const match = /^(\d{4}-\d\d-\d\d)(?:[T ](\d\d:\d\d(?::\d\d(?:\.\d+)?)?) ?(Z|[+-]\d\d:\d\d)?)?$/.exec(text.trim())
  const [, day = '', time = '00:00', zone = 'Z'] = match ?? []
  const parsed = new Date(`${day}T${time}${zone}`)
  // Date takes 30 February for a day in March.
  if (!Number.isNaN(parsed.getTime()) && new Date(day).toISOString().startsWith(day)) return parsed
  throw new InvalidError(`"${text}" is not an entry's number or a time, like 2026-03-01 or 2026-03-01T14:30Z`)
}

function describe(client: Client, { name, before, undone, formerMembers, lostVersions }: RescueReport): string[] {
  const lines = [
    `"${name}" is back as it was before entry ${before}, with what its writers have written since.`,
    ...undone.map(({ user, device, entries }) => {
      const whose = user === client.user ? 'your device' : `${user}, on`
      return `  set aside ${counted(entries, 'write')} by ${whose} ${device}`
    }),
  ]
  const own = undone.filter(({ user }) => user === client.user)
  if (own.length > 0) lines.push('If one of those devices was not stolen, run this again with --trust DEVICE.')
  if (own.some(({ barred }) => !barred))
    lines.push('A stolen device can do it again until you run `strew recover --bar-other-devices`.')
  if (lostVersions > 0) lines.push(`${counted(lostVersions, 'version')} cannot be read: the data or the key is gone.`)
  if (formerMembers.length > 0) lines.push('These members have lost rights since. To give them back:')
  return [...lines, ...formerMembers.map(({ user, role }) => `  strew share ${name} ${user} --role ${role}`)]
}

export function registerRescue(vault: Command): void {
  vault
    .command('rescue')
    .description('undo what a thief did to a vault with your device, within 7 days; needs your recovery code')
    .argument('<vault>', 'the name that it was created with, or its ID', parseVault)
    .requiredOption('--before <entry|time>', "the thief's first entry, or a time before the theft (UTC)", parseBefore)
    .option('--trust <device>', 'a device of yours that was not stolen, whose writes stay; may be repeated', collect)
    .option('--threshold <t/m>', 'another threshold or number of key servers than it had', parseThreshold)
    .option('--json', 'print JSON')
    .action(async (name: string, { before, trust, threshold, json }: Options) => {
      const recoveryCode = await readSecret(recoveryCodeSource)
      await withClient(async (client, signal) => {
        const rescued = await client.rescueVault(name, { recoveryCode, before, trust, threshold, signal })
        report({ json }, rescued, () => describe(client, rescued))
      })
    })
}
