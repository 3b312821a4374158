import { StrewError } from '../../crypto/errors.ts'
import { randomBelow, systemRandom } from '../../crypto/random.ts'
import { whyNotListen } from '../../daemon/listening.ts'

// Below the range from which Linux gives ports to outgoing connections, so none takes the port of a stopped peer.
const firstPort = 10_000
const portCount = 22_000

/** Hands out loopback addresses in a run from a random port, so that networks on one machine seldom meet. */
export class Ports {
  readonly #spokenFor: Set<string>
  #offset = randomBelow(systemRandom, portCount)

  /** `spokenFor` holds the addresses of all members, stopped ones too. */
  constructor(spokenFor: readonly string[]) {
    this.#spokenFor = new Set(spokenFor)
  }

  /** `previous` if it is still free, and otherwise a new one. */
  async take(previous: string | undefined): Promise<string> {
    if (previous && !(await whyNotListen(previous))) return previous
    for (let tried = 0; tried < portCount; tried++) {
      const address = `/ip4/127.0.0.1/tcp/${firstPort + (this.#offset++ % portCount)}`
      if (!this.#spokenFor.has(address) && !(await whyNotListen(address))) return address
    }
    throw new StrewError('no port is free on 127.0.0.1')
  }
}
