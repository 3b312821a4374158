import type { Approval, PruneReport } from '../owner-client/index.ts'
import { formatSize } from '../platform/quantities.ts'
import { formatTime } from './files.ts'
import { readSecret, recoveryCodeSource } from './secret.ts'

const { variable } = recoveryCodeSource

export const nowHelp = `skip the safety delay with your recovery code: prompts for it unless ${variable} is set`

/** The recovery code, if the environment has one or `--now` asks for it. */
export async function approval({ now }: { now?: boolean }): Promise<Approval> {
  const given = now || process.env[variable] || process.env[`${variable}_FILE`]
  return given ? { recoveryCode: await readSecret(recoveryCodeSource) } : {}
}

export function describeWaiting(
  name: string,
  { waitingBytes, waitingUntilMs }: Pick<PruneReport, 'waitingBytes' | 'waitingUntilMs'>,
): string[] {
  if (waitingUntilMs === undefined) return []
  const wait = `${formatSize(waitingBytes)} that nothing uses stays until ${formatTime(waitingUntilMs)}, in case this device is stolen.`
  return [wait, `Free it then with \`strew prune ${name}\`, or add --now and give your recovery code.`]
}
