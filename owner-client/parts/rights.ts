import { DeniedError } from '../../crypto/errors.ts'
import type { Device } from '../../network/device.ts'
import type { Follower } from '../../protocol/log/follower.ts'
import { type MemberRole, refusalFor, roleOfDevice } from '../../protocol/log/state.ts'

/** What this device may do in a vault, as the ledger stands. */
export class Rights {
  readonly #device: Device
  readonly #log: Pick<Follower, 'state'>

  constructor(device: Device, log: Pick<Follower, 'state'>) {
    this.#device = device
    this.#log = log
  }

  get role(): MemberRole | undefined {
    return roleOfDevice(this.#log.state, this.#device)
  }

  /** Spares the network a request that it would refuse. */
  require(act: string, ...roles: MemberRole[]): void {
    const { role } = this
    if (role && roles.includes(role)) return
    const caller = { kind: 'client', id: this.#device.device, device: this.#device, quotaBytes: undefined } as const
    throw new DeniedError(role ? `the vault's ${role} may not ${act}` : refusalFor(this.#log.state, caller))
  }
}
