import { toHex } from '../bytes.ts'
import { hash } from '../hash.ts'
import { type Bank, type MachineState, type ReleaseEvent, releasePcr } from './evidence.ts'
import { type History, replay } from './history.ts'
import { tpmHash } from './wire.ts'

/** What the TPM is given for an event. It extends each bank with that bank's hash of this. */
export function releaseEventData({ description, digest }: ReleaseEvent): Uint8Array {
  return hash('release event', description, digest)
}

export function releaseHistory(bank: Bank, log: readonly ReleaseEvent[]): History {
  return {
    events: log.map((event) => ({
      digest: tpmHash(bank, releaseEventData(event)),
      description: `${event.description}, ${toHex(event.digest).slice(0, 12)}`,
    })),
  }
}

/** The state of a machine that has measured these events, whatever it booted. */
export function releaseState(name: string, log: readonly ReleaseEvent[], bank: Bank = 'sha256'): MachineState {
  const history = releaseHistory(bank, log)
  const events = history.events.map(({ digest }) => digest)
  return { name, bank, pcrs: [{ index: releasePcr, value: replay(bank, history), events }] }
}
