import type { Item, Unreadable } from './uploads.ts'

async function* walk(entry: FileSystemEntry, vault: string, folder: string): AsyncGenerator<Item | Unreadable> {
  const path = folder + entry.name
  try {
    if (entry.isFile) {
      const file = await new Promise<File>((resolve, reject) => (entry as FileSystemFileEntry).file(resolve, reject))
      return yield { vault, path, file }
    }
    const reader = (entry as FileSystemDirectoryEntry).createReader()
    // A reader gives a hundred entries at a time, and then none.
    for (let isEmpty = true; ; isEmpty = false) {
      const entries = await new Promise<FileSystemEntry[]>((resolve, reject) => reader.readEntries(resolve, reject))
      if (entries.length === 0 && isEmpty) yield { vault, path }
      if (entries.length === 0) return
      for (const inner of entries) yield* walk(inner, vault, `${path}/`)
    }
  } catch {
    yield { vault, path, unreadable: true }
  }
}

/** The files and empty folders of a drop. Call it within the event: afterwards the browser hides the items. */
export function dropped({ items }: DataTransfer, vault: string, folder: string): AsyncGenerator<Item | Unreadable> {
  const found = [...items].flatMap((item) => item.webkitGetAsEntry() ?? item.getAsFile() ?? [])
  return (async function* () {
    for (const one of found) {
      if (one instanceof File) yield { vault, path: folder + one.name, file: one }
      else yield* walk(one, vault, folder)
    }
  })()
}
