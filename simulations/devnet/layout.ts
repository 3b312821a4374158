import { existsSync, mkdirSync, readdirSync } from 'node:fs'
import { join } from 'node:path'
import { NotFoundError, systemCodeOf } from '../../crypto/errors.ts'
import { authorityConfigFile, nodeConfigFile } from '../../daemon/config.ts'
import { PeerFolder } from '../../network/authority/peer-folder.ts'
import { registryFile } from '../../network/authority/registry.ts'
import { type Role, roles } from '../../network/transport.ts'
import { Member } from './member.ts'

const prefixes: Record<Role, string> = { storage: 'storage', keyserver: 'key', auditor: 'auditor' }

export class PeerMember extends Member {
  readonly role: Role
  readonly number: number
  readonly folder: PeerFolder
  /** Apart from the peer's own folder, as a TPM is apart from a disk. */
  readonly tpmFolder: string

  constructor(root: string, role: Role, number: number) {
    const name = `${prefixes[role]}-${number}`
    super(root, name, join('peers', name, nodeConfigFile))
    this.role = role
    this.number = number
    this.folder = new PeerFolder(this.dir)
    this.tpmFolder = join(root, 'tpms', name)
  }
}

/** A development network's folder. The folders under `peers/` are the list of its peers. */
export class Layout {
  readonly root: string
  readonly authority: Member
  readonly passphraseFile: string
  readonly vendorFolder: string

  constructor(root: string) {
    this.root = root
    this.authority = new Member(root, 'authority', join('authority', authorityConfigFile))
    this.passphraseFile = join(root, 'passphrase')
    this.vendorFolder = join(root, 'vendor')
  }

  checkExists(): void {
    if (existsSync(join(this.authority.dir, registryFile))) return
    throw new NotFoundError(`there is no development network in ${this.root}. Run \`strew devnet up\`.`)
  }

  peers(): PeerMember[] {
    const folder = join(this.root, 'peers')
    const names = existsSync(folder) ? readdirSync(folder) : []
    return roles.flatMap((role) =>
      names
        .flatMap((name) => new RegExp(`^${prefixes[role]}-([1-9]\\d{0,5})$`).exec(name)?.[1] ?? [])
        .map((number) => new PeerMember(this.root, role, Number(number)))
        .sort((a, b) => a.number - b.number),
    )
  }

  /** The peer with this name or peer ID. */
  peer(name: string): PeerMember {
    this.checkExists()
    const peers = this.peers()
    const found = peers.find((peer) => peer.name === name) ?? peers.find((peer) => peer.folder.peerId() === name)
    if (found) return found
    throw new NotFoundError(`there is no peer "${name}". The peers are ${peers.map((peer) => peer.name).join(', ')}.`)
  }

  /** Makes the folder of one more peer. Making it is what claims the name. */
  newPeer(role: Role): PeerMember {
    mkdirSync(join(this.root, 'peers'), { recursive: true, mode: 0o700 })
    const last = this.peers().findLast((peer) => peer.role === role)
    for (let number = (last?.number ?? 0) + 1; ; number++) {
      const peer = new PeerMember(this.root, role, number)
      try {
        mkdirSync(peer.dir, { mode: 0o700 })
        return peer
      } catch (error) {
        if (systemCodeOf(error) !== 'EEXIST') throw error
      }
    }
  }
}
