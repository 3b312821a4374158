import type { UserId, VaultId } from '../../crypto/ids.ts'

const shortIdLength = 8

interface Named {
  id: VaultId
  name: string
  owner: UserId
}

/** What to call a vault among all those that a user has. */
export function labelOf(vault: Named, all: readonly Named[], user: UserId): string {
  const namesakes = all.filter(({ name }) => name === vault.name)
  if (namesakes.filter(({ owner }) => owner === vault.owner).length > 1)
    return `${vault.name}#${vault.id.slice(0, shortIdLength)}`
  // A stranger can share a vault of any name with us. That must not change what our own vault is called.
  return namesakes.length === 1 || vault.owner === user ? vault.name : `${vault.name}@${vault.owner}`
}

export function answersTo({ id, name, owner }: Named, label: string): boolean {
  return [id, name, `${name}@${owner}`, `${name}#${id.slice(0, shortIdLength)}`].includes(label)
}
