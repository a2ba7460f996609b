import { createHmac, timingSafeEqual } from "node:crypto";
import { LRUCache } from "lru-cache";
import { HOUR } from "../core/duration.js";
import type { Machine } from "./caller.js";

/** Whose credential was used. */
export type User = Pick<Machine, "credentialId" | "id" | "tenantId">;

export type Receipts = ReturnType<typeof createReceipts>;

/** Proof that a proxy had a credential verified, which any replica can check. It admits nobody. */
export function createReceipts(secret: string) {
  const sign = (text: string) => createHmac("sha256", secret).update(text).digest("base64url").slice(0, 22);
  const checked = new LRUCache<string, User & { endsAt: number }>({ max: 20_000 });
  const issued = new WeakMap<Machine, { receipt: string; endsAt: number }>();

  function check(receipt: string) {
    const [credentialId = "", id = "", tenantId = "", end = ""] = receipt.split(".");
    const text = [credentialId, id, tenantId, end].join(".");
    const [expected, given] = [Buffer.from(`${text}.${sign(text)}`), Buffer.from(receipt)];
    if (expected.length !== given.length || !timingSafeEqual(expected, given)) return undefined;
    const user = { credentialId, id, tenantId, endsAt: Number(end) * HOUR };
    checked.set(receipt, user);
    return user;
  }

  return {
    /** Good for an hour at least. All proxies get the same one within an hour, so it is checked once. */
    issue(machine: Machine): string {
      const earlier = issued.get(machine);
      if (earlier && earlier.endsAt > Date.now() + HOUR) return earlier.receipt;
      const end = Math.ceil(Date.now() / HOUR) + 1;
      const text = [machine.credentialId, machine.id, machine.tenantId, end].join(".");
      const receipt = `${text}.${sign(text)}`;
      issued.set(machine, { receipt, endsAt: end * HOUR });
      return receipt;
    },

    read(receipt: string): User | undefined {
      const user = checked.get(receipt) ?? check(receipt);
      return user && user.endsAt > Date.now() ? user : undefined;
    },
  };
}
