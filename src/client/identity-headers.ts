/** What tells an upstream who is calling. The username is percent-encoded where it is not plain ASCII. */
export const identityHeaders = (identity: { tenantId: string; machineUserId: string; username: string }) => ({
  "x-tenant-id": identity.tenantId,
  "x-machine-user-id": identity.machineUserId,
  "x-machine-username": identity.username.replace(/[^ -~]|%/gu, encodeURIComponent),
});
